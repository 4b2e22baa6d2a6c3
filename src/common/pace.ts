import { setTimeout as sleep } from 'node:timers/promises';

/** Time that was lost, as in an outage, is made up for only as far as this. */
const CATCH_UP_MS = 100;

/** Keeps work to a rate. */
export class Pace {
  /** When the work so far would have been done at the rate. */
  private dueAt = 0;

  /** Waits for as long as `count` more items need at `rate` a second, or until the signal comes. */
  async wait(count: number, rate: number, signal?: AbortSignal): Promise<void> {
    this.dueAt = Math.max(this.dueAt, performance.now() - CATCH_UP_MS) + (1000 * count) / rate;
    await sleep(Math.max(this.dueAt - performance.now(), 0), undefined, { signal }).catch(() => {});
  }
}
