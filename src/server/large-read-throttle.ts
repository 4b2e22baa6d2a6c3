import { type Flushable, flushClientLater } from '../io/flush-scheduler.js';

/** An argument below this size is never throttled. */
export const LARGE_ARGUMENT_BYTES: number = 256 * 1024;
const MAX_BYTES_PER_TURN = 4 * 1024 * 1024;

interface WaitingRead {
  readonly size: number;
  readonly resume: () => void;
}

/**
 * Lets only a few large arguments start being read in each event-loop turn, in order of arrival. Otherwise one turn
 * would read them all before any is answered: other clients would wait that long, and the swing in memory would trigger
 * a full garbage collection. Nothing waits for an argument to end, so a slow sender delays no other client.
 */
export class LargeReadThrottle implements Flushable {
  private admitted = 0;
  private readonly waiting: WaitingRead[] = [];

  /** Returns whether the argument may be read now. If not, `resume` is called when it may. */
  tryStart(size: number, resume: () => void): boolean {
    if (this.admitted >= MAX_BYTES_PER_TURN) {
      this.waiting.push({ size, resume });
      return false;
    }
    this.count(size);
    return true;
  }

  flush(): void {
    this.admitted = 0;
    while (this.admitted < MAX_BYTES_PER_TURN) {
      const next = this.waiting.shift();
      if (next === undefined) return;
      this.count(next.size);
      next.resume();
    }
  }

  private count(size: number): void {
    if (this.admitted === 0) flushClientLater(this);
    this.admitted += size;
  }
}
