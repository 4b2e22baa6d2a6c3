import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import { messageOf, OperatorError } from '../common/errors.js';
import { atMost } from '../common/wait.js';
import { ReplyError } from '../resp/encode.js';
import type { Buckets } from '../topology/buckets.js';
import { isAccessError } from '../topology/control-client.js';

const POLL_MS = 100;
/** A start that takes less than this logs no warning about waiting. */
const WARN_AFTER_MS = 300;

/** Retries the proxy's start until its servers are up, and logs what it is waiting for. */
export class Startup {
  readonly ready: Promise<void>;
  private readonly startedAt = performance.now();
  private done = false;
  private stopped = false;
  private lastFailure = 'starting';

  constructor(
    private readonly topology: Buckets,
    private readonly options: { readonly waitMs: number; readonly log: Logger },
    prepare: () => Promise<void>,
  ) {
    this.ready = Promise.race([this.keepTrying(prepare), this.watch()]);
    this.ready.catch(() => this.stop());
  }

  /**
   * Resolves when the proxy is ready. Rejects with LOADING and the reason if it is still not ready
   * `failover-wait` after its start.
   */
  async admit(): Promise<void> {
    if (!this.done)
      await atMost(Math.max(this.startedAt + this.options.waitMs - performance.now(), 0), this.ready);
    if (!this.done) throw new ReplyError(`LOADING keyferry is waiting for its servers: ${this.problem}`);
  }

  stop(): void {
    this.stopped = true;
  }

  private get problem(): string {
    const missing = this.topology.inUse.find((bucket) => !bucket.available);
    return missing === undefined ? this.lastFailure : missing.problem;
  }

  private async keepTrying(prepare: () => Promise<void>): Promise<void> {
    while (!this.stopped) {
      try {
        await prepare();
        this.done = true;
        return;
      } catch (error) {
        if (error instanceof OperatorError) throw error;
        this.lastFailure = messageOf(error);
        await sleep(POLL_MS);
      }
    }
    throw new OperatorError('stopped before it was ready');
  }

  private async watch(): Promise<void> {
    let reported = '';
    for (await sleep(WARN_AFTER_MS); !this.done; await sleep(POLL_MS)) {
      if (this.stopped) throw new OperatorError('stopped before it was ready');
      const { problem } = this;
      if (this.topology.sentinels?.refuseCredentials) {
        throw new OperatorError(
          `Sentinel refuses the proxy: ${problem}. Check --sentinel-username and --sentinel-password`,
        );
      }
      if (isAccessError(problem) && !problem.startsWith('no Sentinel')) {
        throw new OperatorError(
          `Redis refuses the proxy: ${problem}. Check --redis-username and --redis-password`,
        );
      }
      if (problem !== reported)
        this.options.log.warn(
          { problem },
          this.topology.sentinels ? 'waiting for Sentinel and its masters' : 'waiting for the cluster',
        );
      reported = problem;
    }
  }
}
