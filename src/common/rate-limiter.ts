import { setTimeout as sleep } from 'node:timers/promises';

/** After a pause such as an outage, at most this much lost time is made up by working faster. */
const MAX_CATCH_UP_MS = 100;

/** Limits background work to a number of items a second. */
export class RateLimiter {
  /** The time at which the items so far would be finished at exactly the rate. */
  private dueAt = 0;

  /** Waits for as long as `count` more items take at `rate` a second, or until the signal aborts. */
  async wait(count: number, rate: number, signal?: AbortSignal): Promise<void> {
    this.dueAt = Math.max(this.dueAt, performance.now() - MAX_CATCH_UP_MS) + (1000 * count) / rate;
    await sleep(Math.max(this.dueAt - performance.now(), 0), undefined, { signal }).catch(() => {});
  }
}
