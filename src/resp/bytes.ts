import { Buffer } from 'node:buffer';

export const CR = 0x0d;
export const LF = 0x0a;
export const ZERO = 0x30;

export const SIMPLE = 0x2b; // +
export const ERROR = 0x2d; // -
export const INTEGER = 0x3a; // :
export const BULK = 0x24; // $
export const ARRAY = 0x2a; // *
export const NULL = 0x5f; // _
export const DOUBLE = 0x2c; // ,
export const BOOLEAN = 0x23; // #
export const BIG_NUMBER = 0x28; // (
export const BULK_ERROR = 0x21; // !
export const VERBATIM = 0x3d; // =
export const MAP = 0x25; // %
export const SET = 0x7e; // ~
export const ATTRIBUTE = 0x7c; // |
export const PUSH = 0x3e; // >

export const EMPTY: Buffer = Buffer.alloc(0);

/** Buffer.copy makes a view for every call, which costs more than a loop over this many bytes. */
const LOOP_COPY_LIMIT = 256;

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
  if (size > LOOP_COPY_LIMIT) {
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

/** A double is the widest value that V8 moves in one instruction. It keeps every bit unless it is a NaN. */
function copyEight(source: DataView, from: number, target: DataView, to: number): void {
  const bits = source.getFloat64(from, true);
  if (Number.isNaN(bits)) {
    target.setInt32(to, source.getInt32(from, true), true);
    target.setInt32(to + 4, source.getInt32(from + 4, true), true);
  } else {
    target.setFloat64(to, bits, true);
  }
}

const INT64_LIMIT = 2n ** 63n;

/** Reads an integer as strictly as Redis does: 64 bits, no plus sign, no spaces, no leading zeros. */
export function parseInteger(text: string): number | undefined {
  if (!/^(0|-?[1-9]\d{0,18})$/.test(text)) return undefined;
  if (text.length > 18 && (BigInt(text) >= INT64_LIMIT || BigInt(text) < -INT64_LIMIT)) return undefined;
  return Number(text);
}

/** The bytes of a string that has one character for each. */
export const bytesOf = (text: string): Buffer => Buffer.from(text, 'latin1');
