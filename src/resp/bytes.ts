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
const LOOP_COPY_LIMIT = 48;

/** Copies a range and returns the position after it in the target. */
export function copyBytes(source: Buffer, start: number, end: number, target: Buffer, at: number): number {
  if (end - start > LOOP_COPY_LIMIT) {
    target.set(new Uint8Array(source.buffer, source.byteOffset + start, end - start), at);
    return at + end - start;
  }
  let position = at;
  for (let i = start; i < end; i++) target[position++] = source[i] as number;
  return position;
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
