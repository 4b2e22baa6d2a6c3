import { randomInt } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import { ABSENT, HotTable, MAX_HOT_NAME_BYTES } from './hot-table.js';

/** The cache holds fewer entries than its configured size if shard keys average more bytes than this. */
const BYTES_PER_ENTRY = 256;
const MIN_CACHE_BYTES = 1024 * 1024;
/** How many shard keys with the same hash are kept. */
const MAX_CHAIN_LENGTH = 4;
const INITIAL_HOT_SLOTS = 1024;
/** Hot table slots for each cache entry: the ratio below which the table grows, and the ratio after it has grown. */
const [MIN_SLOTS_PER_ENTRY, GROWN_SLOTS_PER_ENTRY] = [1.4, 1.8];
/**
 * An epoch ends when this fraction of the cache's size has been added. A hot entry's LRU position is
 * refreshed once in each epoch, and not on every hit.
 */
const EPOCH_FRACTION = 1 / 8;

/** One step of the FNV-1a hash. */
const mix = (hash: number, byte: number): number => Math.imul(hash ^ byte, 0x01000193);
const finish = (hash: number, mask: number): number => (hash ^ (hash >>> 15)) & mask;

interface Entry {
  readonly name: string;
  /** An index into `LocationCache.values`. */
  readonly value: number;
  readonly next: Entry | undefined;
  /** The hot table may hold a name of the chain that starts at this entry. */
  hot: boolean;
}

function matches(name: string, buffer: Buffer, start: number, end: number): boolean {
  if (name.length !== end - start) return false;
  for (let i = 0; i < name.length; i++) if (name.charCodeAt(i) !== buffer[start + i]) return false;
  return true;
}

/** Copies the first `room` entries of a chain, leaving out the entry with this name. */
function without(entry: Entry | undefined, name: string, room: number): Entry | undefined {
  if (entry === undefined || room === 0) return undefined;
  if (entry.name === name) return without(entry.next, name, room);
  return { name: entry.name, value: entry.value, next: without(entry.next, name, room - 1), hot: false };
}

function sizeOf(entry: Entry | undefined): number {
  return entry === undefined ? 0 : 1 + entry.name.length + sizeOf(entry.next);
}

/**
 * An LRU cache from names (shard keys as latin1 strings) to a small number of distinct values. `find` hashes
 * and compares the bytes in the request buffer, because making a string of each key is too slow for the data
 * path. An entry that gets a hit is copied to a `HotTable`, which serves its later hits.
 */
export class LocationCache<T> {
  private readonly entries: LRUCache<number, Entry> | undefined;
  private hot = new HotTable(INITIAL_HOT_SLOTS, 1);
  private readonly values: (T | undefined)[] = [undefined];
  private readonly seed = randomInt(2 ** 30);
  /** Goes up each time that `epochLength` entries have been added. */
  private epoch = 0;
  private added = 0;
  private readonly epochLength: number;

  /** `hashMask` keeps 30 bits by default, so that V8 stores hashes as small integers. */
  constructor(
    size: number,
    private readonly hashMask = 0x3fffffff,
  ) {
    this.epochLength = Math.ceil(size * EPOCH_FRACTION);
    if (size === 0) return;
    this.entries = new LRUCache<number, Entry>({
      max: size,
      maxSize: Math.max(size * BYTES_PER_ENTRY, MIN_CACHE_BYTES),
      sizeCalculation: sizeOf,
      dispose: (first, hash) => first.hot && this.hot.remove(hash),
    });
  }

  find(
    buffer: Buffer,
    start: number,
    end: number,
    hash: number = this.hashIn(buffer, start, end),
  ): T | undefined {
    const { entries, hot } = this;
    if (entries === undefined) return undefined;
    const place = hot.find(hash, buffer, start, end);
    if (place === ABSENT) return this.findCold(entries, hash, buffer, start, end);
    if (hot.restamp(place, this.epoch)) entries.get(hash);
    return this.values[hot.valueAt(place)];
  }

  /** Prefetches the hot table's memory for these hashes, which speeds up the `find` calls that follow. */
  prefetch(hashes: readonly number[], count: number): void {
    this.hot.prefetch(hashes, count);
  }

  get(name: string): T | undefined {
    let entry = this.entries?.get(this.hashOf(name));
    while (entry !== undefined && entry.name !== name) entry = entry.next;
    return entry && this.values[entry.value];
  }

  /** Stores a value. A value of undefined removes the name. */
  set(name: string, value: T | undefined): void {
    if (this.entries === undefined) return;
    const hash = this.hashOf(name);
    const others = without(this.entries.peek(hash), name, MAX_CHAIN_LENGTH - 1);
    const first =
      value === undefined ? others : { name, value: this.indexOf(value), next: others, hot: false };
    if (first === undefined) this.entries.delete(hash);
    else this.entries.set(hash, first);
    if (++this.added < this.epochLength) return;
    this.added = 0;
    this.epoch = (this.epoch + 1) & 0xffff;
  }

  clear(): void {
    this.entries?.clear();
  }

  private findCold(
    entries: LRUCache<number, Entry>,
    hash: number,
    buffer: Buffer,
    start: number,
    end: number,
  ): T | undefined {
    const first = entries.get(hash);
    let entry = first;
    while (entry !== undefined && !matches(entry.name, buffer, start, end)) entry = entry.next;
    if (first === undefined || entry === undefined) return undefined;
    const { name, value } = entry;
    if (name.length <= MAX_HOT_NAME_BYTES) {
      // A new table starts empty, and fills as the names are used.
      const { slots, maxNameBytes } = this.hot;
      if (entries.size * MIN_SLOTS_PER_ENTRY > slots || name.length > maxNameBytes) {
        this.hot = new HotTable(
          Math.max(slots, Math.ceil(entries.size * GROWN_SLOTS_PER_ENTRY)),
          Math.max(maxNameBytes, name.length),
        );
      }
      this.hot.add(hash, name, value, this.epoch);
      first.hot = true;
    }
    return this.values[entry.value];
  }

  private indexOf(value: T): number {
    const index = this.values.indexOf(value);
    return index > 0 ? index : this.values.push(value) - 1;
  }

  hashIn(buffer: Buffer, start: number, end: number): number {
    let hash = this.seed;
    for (let i = start; i < end; i++) hash = mix(hash, buffer[i] as number);
    return finish(hash, this.hashMask);
  }

  private hashOf(name: string): number {
    let hash = this.seed;
    for (let i = 0; i < name.length; i++) hash = mix(hash, name.charCodeAt(i));
    return finish(hash, this.hashMask);
  }
}
