/** A slot has the hash in one word; the value, a stamp and the name's length in the next; and then the name. */
const HEADER_BYTES = 8;
const VALUE_SHIFT = 16;
const STAMP_SHIFT = 8;
const BYTE = 0xff;
/** Slots in which a name may be, from the one that its hash gives. */
const WINDOW = 8;
const WORDS_IN_A_LINE = 16;

export const LONGEST_HOT_NAME = 88;
export const ABSENT = -1;

/**
 * A flat table of short names, each with a value from 1 to 65,535 and a stamp of one byte. Finding one reads a line
 * or two of memory, where a Map of objects reads half a dozen scattered ones, which took 28% of the proxy's time
 * with 100,000 keys. It may leave a name out, and forgets others to make room.
 */
export class HotTable {
  readonly longestName: number;
  /** Keeps the compiler from dropping the reads in `touch`. */
  touched = 0;
  private readonly slotWords: number;
  private readonly bytes: Uint8Array;
  private readonly words: Int32Array;

  constructor(
    readonly slots: number,
    longestName: number,
  ) {
    this.longestName = 8 * Math.ceil(longestName / 8);
    this.slotWords = (HEADER_BYTES + this.longestName) / 4;
    this.words = new Int32Array((slots + WINDOW) * this.slotWords);
    this.bytes = new Uint8Array(this.words.buffer);
  }

  /** The place of the name in this range of bytes, or ABSENT. */
  find(hash: number, buffer: Buffer, start: number, end: number): number {
    const { bytes, words, slotWords } = this;
    const first = this.placeOf(hash);
    for (let place = first; place < first + WINDOW * slotWords; place += slotWords) {
      const fields = words[place + 1] as number;
      // Looking on past a slot that has been emptied would find a few more names, and make every miss slow.
      if (fields === 0) break;
      if (words[place] !== hash || (fields & BYTE) !== end - start) continue;
      let i = start;
      for (let at = 4 * place + HEADER_BYTES; i < end && bytes[at] === buffer[i]; at++) i++;
      if (i === end) return place;
    }
    return ABSENT;
  }

  /** Reads the first slots of each hash. No read depends on another, so the processor waits for them all at once. */
  touch(hashes: readonly number[], count: number): void {
    const { words } = this;
    let sum = 0;
    for (let i = 0; i < count; i++) {
      const place = this.placeOf(hashes[i] as number);
      sum ^= (words[place] as number) ^ (words[place + WORDS_IN_A_LINE - 1] as number);
    }
    this.touched = sum & BYTE;
  }

  valueAt(place: number): number {
    return (this.words[place + 1] as number) >>> VALUE_SHIFT;
  }

  /** Returns whether it had another stamp. */
  restamp(place: number, stamp: number): boolean {
    const fields = this.words[place + 1] as number;
    const change = ((fields >> STAMP_SHIFT) ^ stamp) & BYTE;
    if (change !== 0) this.words[place + 1] = fields ^ (change << STAMP_SHIFT);
    return change !== 0;
  }

  /** `name` has one character for each byte. */
  add(hash: number, name: string, value: number, stamp: number): void {
    const { bytes, words, slotWords } = this;
    let place = this.placeOf(hash);
    for (let tried = 1; tried < WINDOW && words[place + 1] !== 0; tried++) place += slotWords;
    words[place] = hash;
    words[place + 1] = (value << VALUE_SHIFT) | ((stamp & BYTE) << STAMP_SHIFT) | name.length;
    for (let i = 0; i < name.length; i++) bytes[4 * place + HEADER_BYTES + i] = name.charCodeAt(i);
  }

  /** Forgets every name with this hash, also one that `find` no longer reaches. */
  remove(hash: number): void {
    const { words, slotWords } = this;
    const first = this.placeOf(hash);
    for (let place = first; place < first + WINDOW * slotWords; place += slotWords) {
      if (words[place] === hash) words[place + 1] = 0;
    }
  }

  private placeOf(hash: number): number {
    return (hash % this.slots) * this.slotWords;
  }
}
