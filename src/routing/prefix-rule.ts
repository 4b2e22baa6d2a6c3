import { escapeGlob } from '../common/glob.js';

export const NO_MATCH = -1;

const STAR = 0x2a;
const COLON = 0x3a;

/**
 * A keep-together rule: a key prefix whose keys all get one shard key. A `*` matches one segment, which is
 * everything up to the character that follows the `*` in the rule. A final `*` matches up to the next `:` or
 * the end of the key. Rules and keys are latin1 strings, with one character for each byte.
 */
export class PrefixRule {
  /** The text before the first `*`, with which every matching key starts. */
  readonly head: string;
  private readonly bytes: Buffer;

  constructor(readonly text: string) {
    this.bytes = Buffer.from(text, 'latin1');
    this.head = text.split('*', 1)[0] as string;
  }

  /** A SCAN pattern that matches all of the rule's keys, and possibly others. */
  get glob(): string {
    return `${this.text.split('*').map(escapeGlob).join('*')}*`;
  }

  /** Returns the offset at which the match ends in the key in this byte range, or NO_MATCH. */
  match(buffer: Buffer, start: number, end: number): number {
    const { bytes } = this;
    let at = start;
    for (let i = 0; i < bytes.length; i++) {
      if (bytes[i] === STAR) {
        const stop = i + 1 < bytes.length ? bytes[i + 1] : COLON;
        while (at < end && buffer[at] !== stop) at++;
      } else if (at < end && buffer[at] === bytes[i]) {
        at++;
      } else {
        return NO_MATCH;
      }
    }
    return at;
  }

  matches(key: string): boolean {
    if (!key.startsWith(this.head)) return false;
    return this.head === this.text || this.match(Buffer.from(key, 'latin1'), 0, key.length) !== NO_MATCH;
  }
}
