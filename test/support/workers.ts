import { spawnSync } from 'node:child_process';
import { HTTP, httpRequest } from './http.js';
import { until } from './poll.js';

/** Whether a process is running. A zombie process counts as ended. */
export function isRunning(pid) {
  const { stdout } = spawnSync('ps', ['-o', 'stat=', '-p', String(pid)], { encoding: 'utf8' });
  return /^\s*[^Z\s]/.test(stdout);
}

/** Starts the built command line with two workers and HTTP, and waits until the workers are ready. */
export async function startWorkers(deployment, flags = [], options = {}) {
  const proxy = await deployment.proxyProcess(['--workers', '2', ...HTTP, ...flags], options);
  const logged = (msg) => proxy.logs.filter((line) => line.msg === msg);
  await until(() => logged('all workers are ready').length > 0, { timeout: 30_000 });
  const port = Number(logged('serving HTTP')[0].address.split(':').at(-1));
  const http = (line, more) => httpRequest({ host: '127.0.0.1', port }, line, more);

  return {
    ...proxy,
    logged,
    http,
    /** The process ID of the latest worker with this index. */
    pidOf: (index) => logged('listening').findLast(({ worker }) => worker === index).pid,
    /** Kills workers, and waits for those that replace them. */
    async crash(...indexes) {
      const before = logged('ready').length;
      for (const index of indexes) process.kill(this.pidOf(index), 'SIGKILL');
      await until(() => logged('ready').length === before + indexes.length, { timeout: 30_000 });
    },
    /** Connects one client to each worker, in the workers' order. No other client may connect or leave meanwhile. */
    async clientOfEach(auth = undefined) {
      const clients = [];
      const counts = async () =>
        (await http('GET /status', { auth })).json.workers.map((worker) => worker.clients);
      while (clients[0] === undefined || clients[1] === undefined) {
        const before = await counts();
        const client = await proxy.connect();
        await client.pipeline([['PING']]);
        const index = (await counts()).findIndex((count, i) => count > before[i]);
        if (index >= 0 && clients[index] === undefined) {
          clients[index] = client;
        } else {
          client.close();
          await until(async () => (await counts()).every((count, i) => count <= before[i]));
        }
      }
      return clients;
    },
  };
}
