import type { Bucket } from '../../topology/bucket.js';
import type { KeyRanges } from '../router.js';
import type { ShardKeyFinder } from '../shard-key.js';
import { LocationCache } from './location-cache.js';

/** Says for which keys of a shard key a cached location may be used. */
export type Validity =
  /** Only for the key that equals the shard key, because the locator may not list it as a group yet. */
  | 'exactKey'
  /** For every key of the shard key. */
  | 'wholeGroup'
  /** Only for keys checked in the buckets, because the shard key's other keys may be elsewhere. */
  | 'checkedKeys';

const VALIDITIES: readonly Validity[] = ['exactKey', 'wholeGroup', 'checkedKeys'];
const MAX_VERIFIED_KEYS = 65_536;

interface Location {
  readonly bucket: Bucket;
  readonly forPlain: boolean;
  readonly forGrouped: boolean;
}

/** Finds a key's bucket in this proxy's cache of locations, without asking the locator. */
export class KnownLocations {
  private readonly cache: LocationCache<Location>;
  /** The whole keys that have been checked in the buckets. Created on first use. */
  private verified: LocationCache<true> | undefined;
  /** One `Location` for each bucket and validity, because `LocationCache` needs few distinct values. */
  private readonly values = new Map<Bucket, Location[]>();
  /** Scratch arrays in which `findAll` keeps each key's shard key. */
  private readonly found = {
    hashes: [] as number[],
    starts: [] as number[],
    ends: [] as number[],
    grouped: [] as boolean[],
  };

  constructor(
    private readonly shardKeys: ShardKeyFinder,
    private readonly size: number,
  ) {
    this.cache = new LocationCache(size);
  }

  /** Returns the bucket of the key in this byte range, or undefined on a cache miss. */
  find(buffer: Buffer, start: number, end: number): Bucket | undefined {
    const { shardKeys } = this;
    shardKeys.find(buffer, start, end);
    const location = this.cache.find(buffer, shardKeys.start, shardKeys.end);
    if (location === undefined) return undefined;
    const isValid = shardKeys.grouped ? location.forGrouped : location.forPlain;
    return isValid || this.isVerified(location, buffer, start, end) ? location.bucket : undefined;
  }

  /** Does `find` for each key, and returns how many were found. */
  findAll(keys: KeyRanges): number {
    const { shardKeys, cache } = this;
    const { count, buffer, homes } = keys;
    const { hashes, starts, ends, grouped } = this.found;
    for (let i = 0; i < count; i++) {
      shardKeys.find(buffer, keys.starts[i] as number, keys.ends[i] as number);
      starts[i] = shardKeys.start;
      ends[i] = shardKeys.end;
      grouped[i] = shardKeys.grouped;
      hashes[i] = cache.hashIn(buffer, shardKeys.start, shardKeys.end);
    }
    cache.prefetch(hashes, count);
    let hits = 0;
    for (let i = 0; i < count; i++) {
      const location = cache.find(buffer, starts[i] as number, ends[i] as number, hashes[i]);
      if (location === undefined) continue;
      const isValid = grouped[i] ? location.forGrouped : location.forPlain;
      if (!isValid && !this.isVerified(location, buffer, keys.starts[i] as number, keys.ends[i] as number))
        continue;
      homes[i] = location.bucket;
      hits++;
    }
    return hits;
  }

  set(shardKey: string, key: Buffer, bucket: Bucket, validity: Validity): void {
    let values = this.values.get(bucket);
    if (values === undefined) {
      values = VALIDITIES.map((it) => ({
        bucket,
        forPlain: it !== 'checkedKeys',
        forGrouped: it === 'wholeGroup',
      }));
      this.values.set(bucket, values);
    }
    this.cache.set(shardKey, values[VALIDITIES.indexOf(validity)]);
    if (validity !== 'checkedKeys') return;
    this.verified ??= new LocationCache(Math.min(this.size, MAX_VERIFIED_KEYS));
    this.verified.set(key.toString('latin1'), true);
  }

  forget(shardKey: string): void {
    this.cache.set(shardKey, undefined);
  }

  forgetVerified(): void {
    this.verified = undefined;
  }

  clear(): void {
    this.cache.clear();
    this.forgetVerified();
  }

  private isVerified(location: Location, buffer: Buffer, start: number, end: number): boolean {
    return !location.forPlain && this.verified?.find(buffer, start, end) === true;
  }
}
