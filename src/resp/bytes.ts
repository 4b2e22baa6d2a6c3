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

const INT64_LIMIT = 2n ** 63n;

/** Reads an integer as strictly as Redis does: 64 bits, no plus sign, no spaces, no leading zeros. */
export function parseInteger(text: string): number | undefined {
  if (!/^(0|-?[1-9]\d{0,18})$/.test(text)) return undefined;
  if (text.length > 18 && (BigInt(text) >= INT64_LIMIT || BigInt(text) < -INT64_LIMIT)) return undefined;
  return Number(text);
}
