import { RoutingCounts } from '../observe/routing-counts.js';
import type { Bucket } from '../topology/bucket.js';
import type { Holds } from './holds.js';
import type { KeyList } from './key-list.js';
import { LocationCache } from './location-cache.js';
import type { LocatorParts } from './locator-parts.js';
import { Lookups } from './lookups.js';
import type { Gather, Homes, Intent, Router } from './router.js';
import type { ShardKeyFinder } from './shard-key.js';

export interface LocatorRouterOptions extends LocatorParts {
  readonly holds: Holds;
  readonly gather: Gather | undefined;
  readonly cacheSize: number;
  readonly seedBuckets: readonly string[];
  /** How long a lookup waits for keys that are being moved. */
  readonly waitMs: number;
}

/**
 * Finds keys through the cache and the locator. Keys that are being moved are not in the cache, so they cost the
 * commands on other keys nothing.
 */
export class LocatorRouter implements Router {
  readonly sharded = true;
  readonly redirects = undefined;
  readonly relaysMessages = false;
  readonly moves: Holds;
  readonly gather: Gather | undefined;
  readonly counts: RoutingCounts = new RoutingCounts();
  /** The hash, start and end of each shard key in `findAll`. */
  private readonly found = { hashes: [] as number[], starts: [] as number[], ends: [] as number[] };
  private readonly cache: LocationCache<Bucket>;
  private readonly shardKeys: ShardKeyFinder;
  private readonly lookups: Lookups;

  constructor(private readonly options: LocatorRouterOptions) {
    this.cache = new LocationCache(options.cacheSize);
    this.shardKeys = options.shardKeys;
    this.lookups = new Lookups(options, this.cache, this.counts);
    this.gather = options.gather;
    this.moves = options.holds;
    this.moves.listener = {
      forget: (names) => this.forget(names),
      released: () => this.lookups.unpark(false),
    };
  }

  get reshuffles(): number | undefined {
    return this.options.directory.reshuffles;
  }

  get roster(): readonly Bucket[] {
    return this.options.directory.roster;
  }

  get buckets(): readonly Bucket[] {
    return this.options.directory.buckets;
  }

  get standIn(): Bucket {
    return this.options.locator.bucket;
  }

  get noBucket(): Error {
    return this.options.directory.noBucket;
  }

  async start(): Promise<void> {
    const { locator, directory, seedBuckets } = this.options;
    if (seedBuckets.length > 0) await locator.addMembers(seedBuckets);
    await directory.start();
  }

  find(buffer: Buffer, start: number, end: number): Bucket | undefined {
    const { shardKeys } = this;
    shardKeys.find(buffer, start, end);
    const bucket = this.cache.find(buffer, shardKeys.start, shardKeys.end);
    if (bucket !== undefined) this.counts.cacheHits++;
    return bucket;
  }

  findAll(keys: KeyList): void {
    const { shardKeys, cache } = this;
    const { count, buffer, homes } = keys;
    const { hashes, starts, ends } = this.found;
    for (let i = 0; i < count; i++) {
      shardKeys.find(buffer, keys.starts[i] as number, keys.ends[i] as number);
      starts[i] = shardKeys.start;
      ends[i] = shardKeys.end;
      hashes[i] = cache.hashIn(buffer, shardKeys.start, shardKeys.end);
    }
    cache.fetch(hashes, count);
    for (let i = 0; i < count; i++) {
      homes[i] = cache.find(buffer, starts[i] as number, ends[i] as number, hashes[i]);
      if (homes[i] !== undefined) this.counts.cacheHits++;
    }
  }

  locate(
    keys: readonly Buffer[],
    intent: Intent,
    done: (result: Homes | Error) => void,
    separable = false,
  ): void {
    this.lookups.add(
      keys.map((key) => this.shardKeys.nameOf(key)),
      intent,
      done,
      separable,
    );
  }

  shardKey(key: Buffer): Buffer {
    return this.shardKeys.of(key);
  }

  refresh(): Promise<void> {
    return this.options.directory.refresh();
  }

  onBuckets(listener: () => void): () => void {
    return this.options.directory.onBuckets(listener);
  }

  close(): void {
    this.options.directory.close();
    this.lookups.unpark(true);
  }

  private forget(names: Iterable<string> | undefined): void {
    if (names === undefined) this.cache.clear();
    else this.counts.moveBatches++;
    for (const name of names ?? []) {
      this.cache.set(name, undefined);
      this.counts.moveShardKeys++;
    }
  }
}
