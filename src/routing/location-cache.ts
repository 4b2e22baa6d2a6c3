import { randomInt } from 'node:crypto';
import { LRUCache } from 'lru-cache';

/** Shard keys may average this many bytes before the cache holds fewer of them than it was asked to. */
const BYTES_PER_ENTRY = 256;
const LEAST_BYTES = 1024 * 1024;
/** Shard keys with the same hash that are kept together. */
const LONGEST_CHAIN = 4;

interface Entry<T> {
  /** One character for each byte. */
  readonly key: string;
  readonly value: T;
  readonly next: Entry<T> | undefined;
}

function matches(key: string, buffer: Buffer, start: number, end: number): boolean {
  if (key.length !== end - start) return false;
  for (let i = 0; i < key.length; i++) if (key.charCodeAt(i) !== buffer[start + i]) return false;
  return true;
}

function chainOf<T>(first: Entry<T> | undefined): Entry<T>[] {
  const chain: Entry<T>[] = [];
  for (let entry = first; entry !== undefined; entry = entry.next) chain.push(entry);
  return chain;
}

/**
 * The most recently used locations. Entries are found by a hash of the bytes where they lie, and then checked
 * against them: making a string of each key took a quarter of the proxy's time.
 */
export class LocationCache<T> {
  private readonly entries: LRUCache<number, Entry<T>> | undefined;
  private readonly seed = randomInt(2 ** 31);

  constructor(size: number) {
    if (size === 0) return;
    this.entries = new LRUCache({
      max: size,
      maxSize: Math.max(size * BYTES_PER_ENTRY, LEAST_BYTES),
      sizeCalculation: (first) => chainOf(first).reduce((bytes, { key }) => bytes + key.length, 1),
    });
  }

  get(buffer: Buffer, start: number, end: number): T | undefined {
    let entry = this.entries?.get(this.hash(buffer, start, end));
    while (entry !== undefined && !matches(entry.key, buffer, start, end)) entry = entry.next;
    return entry?.value;
  }

  /** Undefined forgets the shard key. */
  set(shardKey: Buffer, value: T | undefined): void {
    if (this.entries === undefined) return;
    const hash = this.hash(shardKey, 0, shardKey.length);
    const key = shardKey.toString('latin1');
    const others = chainOf(this.entries.peek(hash))
      .filter((entry) => entry.key !== key)
      .slice(0, LONGEST_CHAIN - 1)
      .reduceRight<Entry<T> | undefined>(
        (next, entry) => ({ key: entry.key, value: entry.value, next }),
        undefined,
      );
    const first = value === undefined ? others : { key, value, next: others };
    if (first === undefined) this.entries.delete(hash);
    else this.entries.set(hash, first);
  }

  clear(): void {
    this.entries?.clear();
  }

  /** FNV-1a, cut to 30 bits so that V8 need not box it. */
  private hash(buffer: Buffer, start: number, end: number): number {
    let hash = this.seed;
    for (let i = start; i < end; i++) hash = Math.imul(hash ^ (buffer[i] as number), 0x01000193);
    return (hash ^ (hash >>> 15)) & 0x3fffffff;
  }
}
