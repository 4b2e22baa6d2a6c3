import { randomInt } from 'node:crypto';
import { LRUCache } from 'lru-cache';

/** Shard keys may average this many bytes before the cache holds fewer of them than it was asked to. */
const BYTES_PER_ENTRY = 256;
const LEAST_BYTES = 1024 * 1024;
/** Shard keys with the same hash that are kept together. */
const LONGEST_CHAIN = 4;

/** FNV-1a. */
const mix = (hash: number, byte: number): number => Math.imul(hash ^ byte, 0x01000193);
const finish = (hash: number, mask: number): number => (hash ^ (hash >>> 15)) & mask;

interface Entry<T> {
  readonly name: string;
  readonly value: T;
  readonly next: Entry<T> | undefined;
}

function matches(name: string, buffer: Buffer, start: number, end: number): boolean {
  if (name.length !== end - start) return false;
  for (let i = 0; i < name.length; i++) if (name.charCodeAt(i) !== buffer[start + i]) return false;
  return true;
}

/** The first `room` entries of a chain, other than the one with this name. */
function without<T>(entry: Entry<T> | undefined, name: string, room: number): Entry<T> | undefined {
  if (entry === undefined || room === 0) return undefined;
  if (entry.name === name) return without(entry.next, name, room);
  return { name: entry.name, value: entry.value, next: without(entry.next, name, room - 1) };
}

function sizeOf(entry: Entry<unknown> | undefined): number {
  return entry === undefined ? 0 : 1 + entry.name.length + sizeOf(entry.next);
}

/**
 * The most recently used locations. Entries are found by a hash of the bytes where they lie, and then checked
 * against them: making a string of each key took a quarter of the proxy's time.
 * A name is a shard key with one character for each byte.
 */
export class LocationCache<T> {
  private readonly entries: LRUCache<number, Entry<T>> | undefined;
  private readonly seed = randomInt(2 ** 30);

  /** `hashMask` keeps 30 bits by default, which V8 need not box. */
  constructor(
    size: number,
    private readonly hashMask = 0x3fffffff,
  ) {
    if (size === 0) return;
    this.entries = new LRUCache<number, Entry<T>>({
      max: size,
      maxSize: Math.max(size * BYTES_PER_ENTRY, LEAST_BYTES),
      sizeCalculation: sizeOf,
    });
  }

  find(buffer: Buffer, start: number, end: number): T | undefined {
    if (this.entries === undefined) return undefined;
    let hash = this.seed;
    for (let i = start; i < end; i++) hash = mix(hash, buffer[i] as number);
    let entry = this.entries.get(finish(hash, this.hashMask));
    while (entry !== undefined && !matches(entry.name, buffer, start, end)) entry = entry.next;
    return entry?.value;
  }

  get(name: string): T | undefined {
    let entry = this.entries?.get(this.hashOf(name));
    while (entry !== undefined && entry.name !== name) entry = entry.next;
    return entry?.value;
  }

  /** Undefined forgets the name. */
  set(name: string, value: T | undefined): void {
    if (this.entries === undefined) return;
    const hash = this.hashOf(name);
    const others = without(this.entries.peek(hash), name, LONGEST_CHAIN - 1);
    const first = value === undefined ? others : { name, value, next: others };
    if (first === undefined) this.entries.delete(hash);
    else this.entries.set(hash, first);
  }

  clear(): void {
    this.entries?.clear();
  }

  private hashOf(name: string): number {
    let hash = this.seed;
    for (let i = 0; i < name.length; i++) hash = mix(hash, name.charCodeAt(i));
    return finish(hash, this.hashMask);
  }
}
