import { Buffer } from 'node:buffer';
import { freeBuffer, LARGE_BUFFER_BYTES } from '../io/large-buffers.js';
import { writeBuffer } from '../io/write-buffer.js';

interface Piece {
  /** The position in the frame's buffer at which the piece belongs, counted from the frame's start. */
  readonly at: number;
  bytes: Buffer;
}

/**
 * The bytes of a command's large arguments, left in the chunks in which they arrived, because copying them
 * into one buffer is costly. Nothing else refers to the chunks.
 */
export class LargeArgumentChunks {
  size = 0;
  private readonly pieces: Piece[] = [];

  add(at: number, chunk: Buffer): void {
    this.size += chunk.length;
    const last = this.pieces.at(-1);
    // Small chunks are joined, or a flood of one-byte packets would cost far more than its size.
    if (last?.at === at && last.bytes.length < LARGE_BUFFER_BYTES) last.bytes = joined(last.bytes, chunk);
    else this.pieces.push({ at, bytes: chunk });
  }

  /** Adds the whole frame to `writeBuffer`. The arguments give the part of the frame that is not in chunks. */
  addToWriteBuffer(buffer: Buffer, start: number, end: number): void {
    this.walk(buffer, start, end, (source, from, to) => writeBuffer.add(source, from, to));
  }

  /** Returns the whole frame in one buffer, and frees the chunks. */
  join(buffer: Buffer, start: number, end: number): Buffer {
    const whole = Buffer.allocUnsafe(end - start + this.size);
    let position = 0;
    this.walk(buffer, start, end, (source, from, to) => {
      position += source.copy(whole, position, from, to);
      if (source !== buffer) freeBuffer(source);
    });
    return whole;
  }

  release(): void {
    for (const { bytes } of this.pieces) freeBuffer(bytes);
  }

  private walk(
    buffer: Buffer,
    start: number,
    end: number,
    visit: (source: Buffer, from: number, to: number) => void,
  ): void {
    let position = start;
    for (const { at, bytes } of this.pieces) {
      if (start + at > position) visit(buffer, position, start + at);
      visit(bytes, 0, bytes.length);
      position = start + at;
    }
    visit(buffer, position, end);
  }
}

/** Joins two chunks outside Node's buffer pool, where a small piece would keep a much larger block alive. */
function joined(first: Buffer, second: Buffer): Buffer {
  const both = Buffer.allocUnsafeSlow(first.length + second.length);
  both.set(first);
  both.set(second, first.length);
  freeBuffer(second);
  return both;
}
