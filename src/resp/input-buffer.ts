import { borrowBlock, LARGEST_BLOCK } from './blocks.js';
import { EMPTY } from './bytes.js';

/** What a queued chunk costs beyond its bytes, so that a flood of one-byte packets is counted too. */
const CHUNK_OVERHEAD = 256;
/** How far room for a large argument may run ahead of the bytes that have really arrived. */
const GROWTH = 8;
/** A frame of this size or more is put together in a borrowed block. */
const LARGE_FRAME = 64 * 1024;

/**
 * A client's unread input. The current frame always lies in one piece of memory, and bytes once stored are
 * never overwritten, so a command can be forwarded and sent again straight from here.
 */
export class InputBuffer {
  buffer: Buffer = EMPTY;
  /** Where the current frame starts. */
  start = 0;
  /** Where the stored bytes end. The buffer has room after that only when it was made here. */
  end = 0;

  /** The buffer is a borrowed block, with nothing in it before the current frame. */
  private borrowed = false;
  private chunks: (Buffer | undefined)[] = [];
  private nextChunk = 0;
  private queuedSize = 0;

  /** Bytes received and not yet taken. */
  get size(): number {
    return this.end - this.start + this.queuedSize;
  }

  /** Memory that is set aside for the rest of the current frame, out of all proportion to what has arrived. */
  get reserved(): number {
    return this.borrowed ? this.buffer.length - this.end : 0;
  }

  add(chunk: Buffer): void {
    if (this.start === this.end && this.queuedSize === 0) {
      this.use(chunk, chunk.length);
    } else {
      this.chunks.push(chunk);
      this.queuedSize += chunk.length + CHUNK_OVERHEAD;
    }
  }

  /**
   * Joins the next chunk to the current frame, which is known to need `expected` bytes or more.
   * Returns false when there is none. Positions counted from `start` stay valid.
   */
  extend(expected: number): boolean {
    const chunk = this.takeChunk();
    const held = this.end - this.start;
    if (chunk === undefined) {
      if (held === 0) this.use(EMPTY, 0);
      return false;
    }
    if (held === 0) {
      this.use(chunk, chunk.length);
      return true;
    }
    if (this.end + chunk.length > this.buffer.length) {
      const needed = held + chunk.length;
      // A frame of many small arguments doubles. One large argument gets its size and a chunk to spare.
      const wanted = expected > 2 * held ? Math.min(expected + chunk.length, needed * GROWTH) : 2 * held;
      const whole = Math.max(needed, expected + LARGE_FRAME);
      const borrows = expected >= LARGE_FRAME && expected > 2 * held && whole <= LARGEST_BLOCK;
      const grown = borrows ? borrowBlock(whole) : Buffer.allocUnsafe(Math.max(needed, wanted));
      this.buffer.copy(grown, 0, this.start, this.end);
      this.use(grown, held);
      this.borrowed = borrows;
    }
    this.end += chunk.copy(this.buffer, this.end);
    return true;
  }

  /** Moves on past the current frame. Returns whether that has a borrowed block to itself, which can be returned. */
  take(frameEnd: number): boolean {
    const { borrowed } = this;
    if (borrowed) this.use(Buffer.from(this.buffer.subarray(frameEnd, this.end)), this.end - frameEnd);
    else this.start = frameEnd;
    return borrowed;
  }

  clear(): void {
    this.use(EMPTY, 0);
    this.chunks = [];
    this.nextChunk = 0;
    this.queuedSize = 0;
  }

  private use(buffer: Buffer, end: number): void {
    this.buffer = buffer;
    this.borrowed = false;
    this.start = 0;
    this.end = end;
  }

  private takeChunk(): Buffer | undefined {
    if (this.queuedSize === 0) return undefined;
    const chunk = this.chunks[this.nextChunk] as Buffer;
    this.chunks[this.nextChunk++] = undefined;
    this.queuedSize -= chunk.length + CHUNK_OVERHEAD;
    if (this.nextChunk * 2 >= this.chunks.length) {
      this.chunks = this.chunks.slice(this.nextChunk);
      this.nextChunk = 0;
    }
    return chunk;
  }
}
