import {
  ARRAY,
  ATTRIBUTE,
  BIG_NUMBER,
  BOOLEAN,
  BULK,
  BULK_ERROR,
  CR,
  DOUBLE,
  ERROR,
  INTEGER,
  LF,
  MAP,
  NULL,
  PUSH,
  SET,
  SIMPLE,
  VERBATIM,
  ZERO,
} from './bytes.js';

export const INCOMPLETE = -1;
export const INVALID = -2;

const MINUS = 0x2d;

// The shapes of what can follow a type byte.
const UNKNOWN = 0;
const LINE = 1;
const SIZED = 2;
const LIST = 3;
const PAIRS = 4;
const PAIRS_THEN_VALUE = 5;

const SHAPES = new Uint8Array(256);
for (const type of [SIMPLE, ERROR, INTEGER, NULL, DOUBLE, BOOLEAN, BIG_NUMBER]) SHAPES[type] = LINE;
for (const type of [BULK, BULK_ERROR, VERBATIM]) SHAPES[type] = SIZED;
for (const type of [ARRAY, SET, PUSH]) SHAPES[type] = LIST;
SHAPES[MAP] = PAIRS;
SHAPES[ATTRIBUTE] = PAIRS_THEN_VALUE;

/** Returns the position after the bulk string at `at`. Returns 0 for any other value, and for an incomplete header. */
function afterString(buffer: Buffer, at: number, end: number): number {
  if (buffer[at] !== BULK) return 0;
  const last = Math.min(end - 2, at + 9);
  let size = 0;
  for (let position = at + 1; position <= last; position++) {
    const digit = (buffer[position] as number) - ZERO;
    if (digit < 0 || digit > 9)
      return digit === CR - ZERO && buffer[position + 1] === LF ? position + size + 4 : 0;
    size = size * 10 + digit;
  }
  return 0;
}

/**
 * Finds where RESP2 and RESP3 replies end. The scanner keeps its state between calls and stores no bytes, so a reply
 * may be split anywhere and is never rescanned. Nesting needs no stack: a count of the values still to come is enough.
 */
export class ReplyScanner {
  private valuesLeft = 1;
  /** The shape of the header being read, or UNKNOWN between values. */
  private shape = UNKNOWN;
  private number = 0;
  private negative = false;
  /** The bytes of a string's body that are still to be skipped. */
  private skip = 0;

  /**
   * Returns whether the next bytes continue a string, or start a string of at least 10,000 bytes. The buffer
   * must have six bytes at `position`.
   */
  isAtLargeString(buffer: Buffer, position: number): boolean {
    if (this.skip > 0) return true;
    if (this.shape !== UNKNOWN || buffer[position] !== BULK) return false;
    for (let digit = 1; digit <= 5; digit++) if (buffer[position + digit] === CR) return false;
    return true;
  }

  reset(): void {
    this.valuesLeft = 1;
    this.shape = UNKNOWN;
    this.skip = 0;
  }

  /** Returns the position after the current reply, INCOMPLETE when it goes on past `end`, or INVALID. */
  scan(buffer: Buffer, start: number, end: number): number {
    let { valuesLeft, shape, number, negative } = this;
    let position = start + this.skip;

    while (valuesLeft > 0 && position < end) {
      if (shape === UNKNOWN) {
        const next = afterString(buffer, position, end);
        if (next > 0) {
          position = next;
          valuesLeft--;
          continue;
        }
        shape = SHAPES[buffer[position++] as number] as number;
        if (shape === UNKNOWN) return INVALID;
        number = 0;
        negative = false;
      }

      let byte = 0;
      if (shape === LINE) {
        while (position < end && byte !== LF) byte = buffer[position++] as number;
      } else {
        while (position < end && byte !== LF) {
          byte = buffer[position++] as number;
          if (byte >= ZERO && byte <= ZERO + 9) number = number * 10 + byte - ZERO;
          else if (byte === MINUS) negative = true;
          else if (byte !== CR && byte !== LF) return INVALID;
        }
      }
      if (byte !== LF) break;

      valuesLeft--;
      if (!negative) {
        if (shape === SIZED) position += number + 2;
        else if (shape === LIST) valuesLeft += number;
        else if (shape === PAIRS) valuesLeft += 2 * number;
        else if (shape === PAIRS_THEN_VALUE) valuesLeft += 2 * number + 1;
      }
      shape = UNKNOWN;
    }

    if (valuesLeft === 0 && position <= end) {
      this.reset();
      return position;
    }
    this.valuesLeft = valuesLeft;
    this.shape = shape;
    this.number = number;
    this.negative = negative;
    this.skip = position - end;
    return INCOMPLETE;
  }
}
