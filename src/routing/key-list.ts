import { EMPTY } from '../common/bytes.js';
import type { Home, KeyRanges, Router } from './router.js';

/** A reusable list of keys to route together. Each key is a byte range of one buffer. */
export class KeyList implements KeyRanges {
  count = 0;
  buffer: Buffer = EMPTY;
  readonly starts: number[] = [];
  readonly ends: number[] = [];
  readonly homes: (Home | undefined)[] = [];

  /** Adds a key and returns its index. */
  add(start: number, end: number): number {
    const i = this.count++;
    this.starts[i] = start;
    this.ends[i] = end;
    this.homes[i] = undefined;
    return i;
  }

  /** Fills in the homes that the router knows without a round trip. */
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
