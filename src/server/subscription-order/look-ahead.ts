/** Finds subscribe and unsubscribe commands in input that has not been parsed yet. */
import { CR, LF } from '../../resp/bytes.js';

const WORD = Buffer.from('subscribe');
const SPACE = 0x20;
const LOWER_CASE = 0x20;

/** Matches the text before WORD in a command's name, in RESP or inline. It does not match in a later argument. */
const BEFORE_WORD = /(\*\d+\r\n\$\d+\r\n|(?<!\$\d+\r)\n|^)[ps]?(un)?$/i;
const BEFORE_BYTES = 32;

/** The skip table of Horspool's string search, which reads about one byte in nine. */
const SKIPS = new Uint8Array(256).fill(WORD.length);
for (const [i, letter] of WORD.subarray(0, -1).entries()) {
  SKIPS[letter] = WORD.length - 1 - i;
  SKIPS[letter ^ LOWER_CASE] = WORD.length - 1 - i;
}

/**
 * Returns the offset at which the name of the last subscription command ends, or -1. A value that looks like
 * such a command matches too, which only makes other clients wait until the proxy has parsed it.
 */
export function lastSubscriptionIn(input: Buffer, start: number, end: number): number {
  let found = -1;
  for (let after = start + WORD.length; after < end; after += SKIPS[input[after - 1] as number] as number) {
    if (endsName(input, start, after)) found = after;
  }
  return found;
}

function endsName(input: Buffer, start: number, after: number): boolean {
  const word = after - WORD.length;
  for (let i = WORD.length - 1; i >= 0; i--) {
    if (((input[word + i] as number) | LOWER_CASE) !== WORD[i]) return false;
  }
  const next = input[after];
  if (next !== CR && next !== LF && next !== SPACE) return false;
  return BEFORE_WORD.test(input.toString('latin1', Math.max(start, word - BEFORE_BYTES), word));
}
