/** One of several processes behind a port: a whole proxy, started and stopped by the primary. */
import cluster from 'node:cluster';
import type { Logger } from 'pino';
import { startProxy } from '../app/proxy.js';
import type { RunningProxy } from '../common/options.js';
import { Link, type Port } from './link.js';
import type { PrimaryMethods, SiblingMethods, WorkerMethods } from './protocol.js';
import { IpcWorkerGroup } from './worker-group.js';

/** Runs this process as a worker. Node itself ends a worker whose primary has ended. */
export function runWorker(parentLog: Logger): void {
  let log = parentLog;
  let starting: Promise<RunningProxy> | undefined;
  let shutdownMs = 0;
  let stopping = false;

  const stop = async (deadlineMs: number): Promise<void> => {
    if (stopping) return;
    stopping = true;
    const proxy = await starting?.catch(() => undefined);
    await proxy?.close(deadlineMs);
    process.exit(0);
  };

  const methods: Omit<WorkerMethods, keyof SiblingMethods> = {
    async start({ options, logLevel, ...assignment }) {
      const { worker } = options;
      process.title = `keyferry worker ${worker.index}`;
      log = parentLog.child({ worker: worker.index }, { level: logLevel });
      shutdownMs = assignment.shutdownMs;
      const workerGroup = new IpcWorkerGroup(link, worker, (offered) => Object.assign(methods, offered));
      starting = startProxy({ ...options, log }, workerGroup);
      const { address, httpAddress } = await starting;
      return { address, httpAddress };
    },
    whenReady: async () => (await starting)?.ready,
    reload: async (options) => (await starting)?.reload(options),
    setLogLevel(level) {
      log.level = level;
    },
    stop,
  };
  const link = new Link<PrimaryMethods>(process as Port, methods);

  // A terminal or a service manager may signal the whole process group.
  for (const signal of ['SIGTERM', 'SIGINT'] as const) process.on(signal, () => void stop(shutdownMs));
  // Node's own IPC messages fail when the primary has just ended. The worker then exits without a stack trace.
  cluster.worker?.on('error', () => process.exit(1));
  link.notify('awake');
}
