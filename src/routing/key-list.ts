import { EMPTY } from '../common/bytes.js';
import type { Home, KeyRanges, Router } from './router.js';

/** Keys to find together, each a range of one buffer, and the place for their homes. It is used again and again. */
export class KeyList implements KeyRanges {
  count = 0;
  buffer: Buffer = EMPTY;
  readonly starts: number[] = [];
  readonly ends: number[] = [];
  readonly homes: (Home | undefined)[] = [];

  /** Returns its index. */
  add(start: number, end: number): number {
    const i = this.count++;
    this.starts[i] = start;
    this.ends[i] = end;
    this.homes[i] = undefined;
    return i;
  }

  /** Fills in the homes that the router knows without asking. */
  find(router: Router): void {
    if (this.count > 1 && router.findAll !== undefined) {
      router.findAll(this);
      return;
    }
    for (let i = 0; i < this.count; i++) {
      this.homes[i] = router.find(this.buffer, this.starts[i] as number, this.ends[i] as number);
    }
  }

  clear(): void {
    this.buffer = EMPTY;
    this.count = 0;
  }
}
