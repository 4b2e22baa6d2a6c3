import { Buffer } from 'node:buffer';

export const SLAB_SIZE: number = 128 * 1024;
const SPARE_SLABS = 16;

/** Every backend socket reads into this, and its bytes are copied out before the next read. */
export const READ_BUFFER: Buffer = Buffer.allocUnsafeSlow(SLAB_SIZE);
const READ_MEMORY = READ_BUFFER.buffer;

/** Takes half the time of Buffer.copy. */
export function copyOut(from: number, to: number, target: Buffer, at: number): void {
  target.set(new Uint8Array(READ_MEMORY, from, to - from), at);
}

/**
 * Memory that many replies share. It is used again when all who hold a part of it have let go. So letting go is
 * optional: a slab with a hold that never ends is simply collected.
 */
export class Slab {
  readonly buffer: Buffer = Buffer.allocUnsafeSlow(SLAB_SIZE);
  used = 0;
  private holds = 0;

  hold(): void {
    this.holds++;
  }

  /** A part that stays valid for ever. */
  keep(start: number, end: number): Buffer {
    this.hold();
    return this.buffer.subarray(start, end);
  }

  /** Nothing that was in the slab may be read after this. */
  letGo(): void {
    if (--this.holds > 0) return;
    this.used = 0;
    if (this !== current && spare.length < SPARE_SLABS) spare.push(this);
  }
}

let current = new Slab();
const spare: Slab[] = [];

/**
 * Takes room for replies until they have been written: the last `size` bytes that are used of the slab, which the
 * caller then holds. New memory for each read would make V8 run a full collection several times a second.
 */
export function takeRoom(size: number): Slab {
  if (current.used + size > SLAB_SIZE) current = spare.pop() ?? new Slab();
  current.used += size;
  current.hold();
  return current;
}
