import { Buffer } from 'node:buffer';

const SLAB_SIZE = 128 * 1024;
const LARGE_READ = 16 * 1024;

/** Every backend socket reads into this, and its bytes are copied out before the next read. */
export const READ_BUFFER: Buffer = Buffer.allocUnsafeSlow(128 * 1024);

const READ_MEMORY = READ_BUFFER.buffer;

/** Takes half the time of Buffer.copy. */
export function copyOut(from: number, to: number, target: Buffer, at: number): void {
  target.set(new Uint8Array(READ_MEMORY, from, to - from), at);
}

/**
 * Keeps what was read until the replies in it have been written. One copy for each read costs less than one for
 * each reply that arrives out of turn, and small reads share a slab because allocating costs more than both.
 */
class ReadArena {
  /** Where the last read was put. */
  buffer: Buffer = Buffer.allocUnsafeSlow(0);
  start = 0;

  private slab: Buffer = this.buffer;
  private used = 0;

  keep(from: number, to: number): void {
    const size = to - from;
    if (size >= LARGE_READ) {
      this.buffer = Buffer.allocUnsafeSlow(size);
      this.start = 0;
    } else {
      if (this.used + size > this.slab.length) {
        this.slab = Buffer.allocUnsafeSlow(SLAB_SIZE);
        this.used = 0;
      }
      this.buffer = this.slab;
      this.start = this.used;
      this.used += size;
    }
    copyOut(from, to, this.buffer, this.start);
  }
}

export const readArena: ReadArena = new ReadArena();
