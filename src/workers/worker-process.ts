import cluster, { type Worker } from 'node:cluster';
import { createInterface } from 'node:readline';
import { atMost } from '../common/wait.js';
import type { Figures } from '../metrics/metrics.js';
import { Link } from './link.js';
import type { HubMethods, PrimaryMethods, WorkerMethods } from './protocol.js';

/** How long a report waits for a worker, before it goes on with what that one said last. */
const PATIENCE_MS = 1000;

/** One worker process, as the primary sees it. */
export class Member {
  readonly link: Link<WorkerMethods>;
  /** Resolves when it can be sent its assignment, or has ended. */
  readonly awake: Promise<void>;
  /** Resolves, with how, when the process has ended. */
  readonly ended: Promise<string>;
  readonly logEnded: Promise<void>;
  /** What it said last. */
  figures: Figures | undefined = undefined;
  buffered = 0;
  /** It has let a question go unanswered, and is not waited for until it answers. */
  silent = false;

  private readonly worker: Worker = cluster.fork();

  constructor(
    readonly index: number,
    hubFor: (member: Member) => HubMethods,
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
    const methods: PrimaryMethods = { ...hubFor(this), awake };
    this.link = new Link(this.worker, methods);
    this.ended = new Promise<string>((resolve) => {
      this.worker.on('exit', (code, signal) => resolve(signal ? `signal ${signal}` : `status ${code}`));
      // With no process there is no exit. Other errors are writes to one that is about to have it.
      this.worker.on('error', (error) => this.pid === undefined && resolve(error.message));
    }).finally(() => {
      this.link.close();
      awake();
    });
  }

  get pid(): number | undefined {
    return this.worker.process.pid;
  }

  async refreshFigures(): Promise<void> {
    if (this.silent) return;
    const answer = this.link
      .call('figures')
      .then((figures) => {
        this.figures = figures;
      })
      // An error is an answer too. A silent worker is never asked again, and is killed.
      .finally(() => {
        this.silent = false;
      });
    this.silent = !(await atMost(PATIENCE_MS, answer));
  }

  kill(): void {
    this.worker.process.kill('SIGKILL');
  }
}
