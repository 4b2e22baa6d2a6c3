import { Buffer } from 'node:buffer';
import { EMPTY } from '../common/bytes.js';
import { freeBuffer, LARGE_BUFFER_BYTES } from '../io/large-buffers.js';
import { LargeArgumentChunks } from './large-argument-chunks.js';

/** What a queued chunk costs beyond its bytes, so that a flood of one-byte packets is counted too. */
const CHUNK_OVERHEAD_BYTES = 256;
/** The buffer for a large argument is at most this many times the size of the bytes that have arrived. */
const MAX_GROWTH_FACTOR = 8;

/**
 * A client's unread input. The current frame is contiguous in `buffer`, except for the parts in
 * `largeChunks`. Stored bytes are never overwritten, so a command can be forwarded and resent without a copy.
 */
export class InputBuffer {
  buffer: Buffer = EMPTY;
  /** Where the current frame starts. */
  start = 0;
  /** Where the stored bytes end. Only a buffer that `extend` allocated has free space after this position. */
  end = 0;
  /** The part of the current frame that is not in the buffer. */
  largeChunks: LargeArgumentChunks | undefined = undefined;
  /** The total number of bytes ever added. */
  added = 0;

  private chunks: (Buffer | undefined)[] = [];
  private nextChunk = 0;
  private queuedSize = 0;

  /** `ownsChunks` promises that the caller never uses a chunk after adding it, so chunks can be freed early. */
  constructor(private readonly ownsChunks: boolean) {}

  /** The bytes received and not yet consumed, plus the overhead of the queued chunks. */
  get size(): number {
    return this.end - this.start + this.queuedSize + (this.largeChunks?.size ?? 0);
  }

  /** The number of added bytes that come before the current frame. */
  get consumed(): number {
    return this.added - this.size + (this.chunks.length - this.nextChunk) * CHUNK_OVERHEAD_BYTES;
  }

  add(chunk: Buffer): void {
    this.added += chunk.length;
    if (this.start === this.end && this.queuedSize === 0) {
      this.use(chunk, chunk.length);
    } else {
      this.chunks.push(chunk);
      this.queuedSize += chunk.length + CHUNK_OVERHEAD_BYTES;
    }
  }

  /**
   * Moves the next chunks to `largeChunks` while they lie wholly inside the current argument, which needs
   * `bytesLeft` more bytes. Returns the number of bytes moved.
   */
  setAsideChunks(bytesLeft: number): number {
    let size = 0;
    for (let chunk = this.chunks[this.nextChunk]; chunk !== undefined; chunk = this.chunks[this.nextChunk]) {
      if (!this.ownsChunks || size + chunk.length > bytesLeft) break;
      size += chunk.length;
      this.largeChunks ??= new LargeArgumentChunks();
      this.largeChunks.add(this.end - this.start, this.takeChunk() as Buffer);
    }
    return size;
  }

  /**
   * Appends the next chunk to the current frame, which is known to need at least `expected` bytes. Returns
   * false when no chunk is queued. Positions counted from `start` stay valid.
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
      // The buffer doubles for a frame of many small arguments. For one large argument, it grows to the
      // argument's size plus one chunk.
      const wanted =
        expected > 2 * held ? Math.min(expected + chunk.length, needed * MAX_GROWTH_FACTOR) : 2 * held;
      const grown = Buffer.allocUnsafe(Math.max(needed, wanted));
      this.buffer.copy(grown, 0, this.start, this.end);
      if (this.ownsChunks && this.start === 0) freeBuffer(this.buffer);
      this.use(grown, held);
    }
    this.buffer.set(chunk, this.end);
    this.end += chunk.length;
    if (this.ownsChunks) freeBuffer(chunk);
    return true;
  }

  /**
   * Moves past the current frame. Returns true if the frame is alone in a large buffer, which the caller may
   * free later.
   */
  consume(frameEnd: number): boolean {
    const fillsBuffer =
      frameEnd >= LARGE_BUFFER_BYTES && this.start === 0 && frameEnd === this.end && this.ownsChunks;
    if (fillsBuffer) this.use(EMPTY, 0);
    else this.start = frameEnd;
    this.largeChunks = undefined;
    return fillsBuffer;
  }

  clear(): void {
    this.use(EMPTY, 0);
    this.largeChunks = undefined;
    this.chunks = [];
    this.nextChunk = 0;
    this.queuedSize = 0;
  }

  private use(buffer: Buffer, end: number): void {
    this.buffer = buffer;
    this.start = 0;
    this.end = end;
  }

  private takeChunk(): Buffer | undefined {
    if (this.queuedSize === 0) return undefined;
    const chunk = this.chunks[this.nextChunk] as Buffer;
    this.chunks[this.nextChunk++] = undefined;
    this.queuedSize -= chunk.length + CHUNK_OVERHEAD_BYTES;
    if (this.nextChunk * 2 >= this.chunks.length) {
      this.chunks = this.chunks.slice(this.nextChunk);
      this.nextChunk = 0;
    }
    return chunk;
  }
}
