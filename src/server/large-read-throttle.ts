import { type Flushable, flushClientLater } from '../io/flush-scheduler.js';

/** A smaller argument is read as it comes. */
export const LARGE_ARGUMENT_BYTES: number = 256 * 1024;
const BYTES_A_TURN = 4 * 1024 * 1024;

interface Applicant {
  readonly size: number;
  readonly resume: () => void;
}

/**
 * Lets only a few bulky arguments begin in each turn, in the order in which they were announced. Otherwise one turn
 * reads them all before any is answered: other clients wait that long, and V8 answers the swing in memory with a
 * full collection. No one waits for an argument to end, so a slow sender holds no one up.
 */
export class LargeReadThrottle implements Flushable {
  private admitted = 0;
  private readonly waiting: Applicant[] = [];

  /** Returns whether the argument may be read now. If not, `resume` is called when it may. */
  admit(size: number, resume: () => void): boolean {
    if (this.admitted >= BYTES_A_TURN) {
      this.waiting.push({ size, resume });
      return false;
    }
    this.count(size);
    return true;
  }

  flush(): void {
    this.admitted = 0;
    while (this.admitted < BYTES_A_TURN) {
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
