/** A slot starts with two 32-bit words: the hash, then the value, stamp and length. The name follows. */
const HEADER_BYTES = 8;
const VALUE_SHIFT = 16;
const STAMP_SHIFT = 8;
const BYTE = 0xff;
/** A name is stored within this many slots of the slot that its hash selects. */
const MAX_PROBE_SLOTS = 8;
const WORDS_PER_CACHE_LINE = 16;

export const MAX_HOT_NAME_BYTES = 88;
export const ABSENT = -1;

/**
 * A flat hash table of short names, each with a value from 1 to 65,535 and a one-byte stamp. `LocationCache` keeps its
 * frequently used entries here, because a lookup reads one or two CPU cache lines where a Map of objects reads many.
 * The table is lossy: it overwrites entries to make room, and may fail to find a name that was added.
 */
export class HotTable {
  readonly maxNameBytes: number;
  /** Keeps the compiler from dropping the reads in `prefetch`. */
  prefetchSink = 0;
  private readonly slotWords: number;
  private readonly bytes: Uint8Array;
  private readonly words: Int32Array;

  constructor(
    readonly slots: number,
    maxNameBytes: number,
  ) {
    this.maxNameBytes = 8 * Math.ceil(maxNameBytes / 8);
    this.slotWords = (HEADER_BYTES + this.maxNameBytes) / 4;
    this.words = new Int32Array((slots + MAX_PROBE_SLOTS) * this.slotWords);
    this.bytes = new Uint8Array(this.words.buffer);
  }

  /** Returns the position of the name in this byte range, or ABSENT. */
  find(hash: number, buffer: Buffer, start: number, end: number): number {
    const { bytes, words, slotWords } = this;
    const first = this.placeOf(hash);
    for (let place = first; place < first + MAX_PROBE_SLOTS * slotWords; place += slotWords) {
      const fields = words[place + 1] as number;
      // Stop at an empty slot. Searching further would find a few more names, but would make every miss slow.
      if (fields === 0) break;
      if (words[place] !== hash || (fields & BYTE) !== end - start) continue;
      let i = start;
      for (let at = 4 * place + HEADER_BYTES; i < end && bytes[at] === buffer[i]; at++) i++;
      if (i === end) return place;
    }
    return ABSENT;
  }

  /** Prefetches the first slots of each hash. The reads are independent, so CPU cache misses overlap. */
  prefetch(hashes: readonly number[], count: number): void {
    const { words } = this;
    let sum = 0;
    for (let i = 0; i < count; i++) {
      const place = this.placeOf(hashes[i] as number);
      sum ^= (words[place] as number) ^ (words[place + WORDS_PER_CACHE_LINE - 1] as number);
    }
    this.prefetchSink = sum & BYTE;
  }

  valueAt(place: number): number {
    return (this.words[place + 1] as number) >>> VALUE_SHIFT;
  }

  /** Sets an entry's stamp, and returns whether it changed. */
  restamp(place: number, stamp: number): boolean {
    const fields = this.words[place + 1] as number;
    const change = ((fields >> STAMP_SHIFT) ^ stamp) & BYTE;
    if (change !== 0) this.words[place + 1] = fields ^ (change << STAMP_SHIFT);
    return change !== 0;
  }

  /** Adds an entry. `name` is a latin1 string. */
  add(hash: number, name: string, value: number, stamp: number): void {
    const { bytes, words, slotWords } = this;
    let place = this.placeOf(hash);
    for (let tried = 1; tried < MAX_PROBE_SLOTS && words[place + 1] !== 0; tried++) place += slotWords;
    words[place] = hash;
    words[place + 1] = (value << VALUE_SHIFT) | ((stamp & BYTE) << STAMP_SHIFT) | name.length;
    for (let i = 0; i < name.length; i++) bytes[4 * place + HEADER_BYTES + i] = name.charCodeAt(i);
  }

  /** Removes every name with this hash, including any that `find` no longer reaches. */
  remove(hash: number): void {
    const { words, slotWords } = this;
    const first = this.placeOf(hash);
    for (let place = first; place < first + MAX_PROBE_SLOTS * slotWords; place += slotWords) {
      if (words[place] === hash) words[place + 1] = 0;
    }
  }

  private placeOf(hash: number): number {
    return (hash % this.slots) * this.slotWords;
  }
}
