import { Buffer } from 'node:buffer';

export const EMPTY: Buffer = Buffer.alloc(0);

/** Ranges up to this size are copied in a loop, which costs less than the views that a native copy needs. */
const MAX_LOOP_COPY_BYTES = 256;

export const viewOf = (buffer: Buffer): DataView =>
  new DataView(buffer.buffer, buffer.byteOffset, buffer.length);

/** Copies a range and returns the position after it in the target. */
export function copyBytes(
  source: DataView,
  start: number,
  end: number,
  target: DataView,
  at: number,
): number {
  const size = end - start;
  if (size > MAX_LOOP_COPY_BYTES) {
    new Uint8Array(target.buffer, target.byteOffset + at, size).set(
      new Uint8Array(source.buffer, source.byteOffset + start, size),
    );
    return at + size;
  }
  if (size < 8) {
    for (let i = 0; i < size; i++) target.setUint8(at + i, source.getUint8(start + i));
  } else {
    const last = size - 8;
    for (let i = 0; i < last; i += 8) copyEight(source, start + i, target, at + i);
    copyEight(source, start + last, target, at + last);
  }
  return at + size;
}

/**
 * Copies eight bytes as a double, the widest value that V8 moves in one instruction. A NaN may not keep all
 * its bits, so it is copied as two integers.
 */
function copyEight(source: DataView, from: number, target: DataView, to: number): void {
  const bits = source.getFloat64(from, true);
  if (Number.isNaN(bits)) {
    target.setInt32(to, source.getInt32(from, true), true);
    target.setInt32(to + 4, source.getInt32(from + 4, true), true);
  } else {
    target.setFloat64(to, bits, true);
  }
}

/** Returns the bytes of a latin1 string, in which each character stands for one byte. */
export const bytesOf = (text: string): Buffer => Buffer.from(text, 'latin1');
