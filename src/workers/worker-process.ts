import cluster, { type Worker } from 'node:cluster';
import { createInterface } from 'node:readline';
import { atMost } from '../common/wait.js';
import type { Metrics } from '../metrics/metrics.js';
import { Link } from './link.js';
import type { CoordinatorMethods, PrimaryMethods, WorkerMethods } from './protocol.js';

/** How long to wait for a worker's metrics before using its previous metrics. */
const TIMEOUT_MS = 1000;

/** One worker process, as the primary sees it. */
export class WorkerProcess {
  readonly link: Link<WorkerMethods>;
  /** Resolves when the worker can be sent its assignment, or has ended. */
  readonly awake: Promise<void>;
  /** Resolves when the process has ended, with its signal or exit status as text. */
  readonly ended: Promise<string>;
  readonly logEnded: Promise<void>;
  /** The metrics that the worker reported last. */
  metrics: Metrics | undefined = undefined;
  buffered = 0;
  /** Whether a request for metrics has timed out. A silent worker is not waited for until it answers. */
  silent = false;

  private readonly worker: Worker = cluster.fork();

  constructor(
    readonly index: number,
    methodsFor: (child: WorkerProcess) => CoordinatorMethods,
    onLogLine: (line: string) => void,
  ) {
    const { stdout, stderr } = this.worker.process;
    stderr?.on('data', (chunk) => process.stderr.write(chunk));
    this.logEnded = new Promise((resolve) => {
      if (stdout) createInterface({ input: stdout }).on('line', onLogLine).on('close', resolve);
      else resolve();
    });
    let awake!: () => void;
    this.awake = new Promise((resolve) => {
      awake = resolve;
    });
    const methods: PrimaryMethods = { ...methodsFor(this), awake };
    this.link = new Link(this.worker, methods);
    this.ended = new Promise<string>((resolve) => {
      this.worker.on('exit', (code, signal) => resolve(signal ? `signal ${signal}` : `status ${code}`));
      // A process that failed to spawn has no exit event. Other errors are failed writes to an exiting process.
      this.worker.on('error', (error) => this.pid === undefined && resolve(error.message));
    }).finally(() => {
      this.link.close();
      awake();
    });
  }

  get pid(): number | undefined {
    return this.worker.process.pid;
  }

  async refreshMetrics(): Promise<void> {
    if (this.silent) return;
    const answer = this.link
      .call('metrics')
      .then((metrics) => {
        this.metrics = metrics;
      })
      // An error counts as an answer too. A worker that stayed silent would never be asked again, and be killed.
      .finally(() => {
        this.silent = false;
      });
    this.silent = !(await atMost(TIMEOUT_MS, answer));
  }

  kill(): void {
    this.worker.process.kill('SIGKILL');
  }
}
