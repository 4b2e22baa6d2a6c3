import { EMPTY } from '../resp/bytes.js';
import type { Home, Router } from './router.js';

/** Keys to find together, each a range of bytes, and the place for their homes. It is used again and again. */
export class KeyList {
  count = 0;
  readonly buffers: Buffer[] = [];
  readonly starts: number[] = [];
  readonly ends: number[] = [];
  readonly homes: (Home | undefined)[] = [];

  /** Returns its index. */
  add(buffer: Buffer, start: number, end: number): number {
    const i = this.count++;
    this.buffers[i] = buffer;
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
      this.homes[i] = router.find(
        this.buffers[i] as Buffer,
        this.starts[i] as number,
        this.ends[i] as number,
      );
    }
  }

  clear(): void {
    for (let i = 0; i < this.count; i++) this.buffers[i] = EMPTY;
    this.count = 0;
  }
}
