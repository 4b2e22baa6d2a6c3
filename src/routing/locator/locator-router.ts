import type { RoutingCounts } from '../../metrics/routing-counts.js';
import type { Bucket } from '../../topology/bucket.js';
import { locateInSlices, MAX_UNSLICED_KEYS } from '../locate-in-slices.js';
import type { Colocate, Homes, Intent, KeyRanges, Router, ScriptRouting } from '../router.js';
import { KnownLocations } from './known-locations.js';
import { type LookupParts, LookupQueue } from './lookup-queue.js';
import type { MoveLocks } from './move-locks.js';
import { DoubtLevel, type Doubts } from './state/doubts.js';
import { refuseOtherLayout } from './state/other-deployments.js';
import type { State } from './state/state.js';

export interface LocatorRouterOptions extends LookupParts {
  readonly colocate: Colocate | undefined;
  readonly scripts: ScriptRouting;
  readonly counts: RoutingCounts;
  readonly cacheSize: number;
  readonly seedBuckets: readonly string[];
  /** Runs once the deployment's state is known, before any client is served. */
  readonly prepare: () => Promise<void>;
}

/** A client's scan counts as in progress for this long after each SCAN call. */
const SCAN_PAUSE_MS = 10_000;

/**
 * The router of multi mode. The locator is a Redis that stores a location, which is a bucket's name, for each
 * shard key. `find` reads this proxy's cache of locations. On a miss the caller uses `locate`, which hands
 * the keys to `LookupQueue`.
 *
 * Shard keys are removed from the cache while they move, so a cache hit needs no check for moves.
 */
export class LocatorRouter implements Router {
  readonly sharded = true;
  lastChosen = 0;
  readonly redirects = undefined;
  readonly moves: MoveLocks;
  readonly colocate: Colocate | undefined;
  readonly scripts: ScriptRouting;
  readonly counts: RoutingCounts;
  private readonly known: KnownLocations;
  private readonly lookups: LookupQueue;
  /** The doubts that applied when the cached locations were found. See `Doubts`. */
  private doubts: Doubts;

  constructor(private readonly options: LocatorRouterOptions) {
    this.counts = options.counts;
    this.known = new KnownLocations(options.shardKeys, options.cacheSize);
    this.lookups = new LookupQueue(options, this.known, this.counts);
    this.colocate = options.colocate;
    this.scripts = options.scripts;
    this.doubts = options.state.doubts;
    this.moves = options.locks;
    this.moves.listener = {
      forget: (names) => this.forget(names),
      released: () => this.lookups.released(),
    };
    options.state.onChange((state, before) => this.stateChanged(state, before));
  }

  get reshardVersion(): number | undefined {
    return this.options.registry.reshardVersion;
  }

  get roster(): readonly Bucket[] {
    return this.options.registry.roster;
  }

  get buckets(): readonly Bucket[] {
    return this.options.registry.buckets;
  }

  get standbyServer(): Bucket {
    return this.options.locator.server;
  }

  get noBucket(): Error {
    return this.options.registry.noBucket;
  }

  get incomplete(): Error | undefined {
    return this.options.registry.incomplete;
  }

  async start(): Promise<void> {
    const { locator, registry, state, seedBuckets, prepare } = this.options;
    const refuseMismatch = (): void => {
      if (state.mismatch !== undefined) throw state.mismatch;
    };
    await state.read();
    refuseMismatch();
    await refuseOtherLayout(this.options, 'proxy', seedBuckets);
    if (seedBuckets.length > 0) await locator.addMembers(seedBuckets);
    await registry.sync();
    await state.create();
    refuseMismatch();
    state.watch();
    await Promise.all([registry.start(), prepare()]);
  }

  find(buffer: Buffer, start: number, end: number): Bucket | undefined {
    const bucket = this.known.find(buffer, start, end);
    if (bucket !== undefined) this.counts.cacheHits++;
    return bucket;
  }

  findAll(keys: KeyRanges): void {
    this.counts.cacheHits += this.known.findAll(keys);
  }

  locate(
    keys: readonly Buffer[],
    intent: Intent,
    done: (result: Homes | Error) => void,
    fromSeveralCommands = false,
  ): void {
    if (keys.length > MAX_UNSLICED_KEYS) void locateInSlices(this, keys, intent, done);
    else this.lookups.add(keys, intent, done, fromSeveralCommands);
  }

  shardKey(key: Buffer): Buffer {
    return this.options.shardKeys.of(key);
  }

  refresh(): Promise<void> {
    return this.options.registry.refresh();
  }

  noteScan(): Promise<void> {
    return this.options.locator.noteScan(SCAN_PAUSE_MS);
  }

  onBuckets(listener: () => void): () => void {
    return this.options.registry.onBuckets(listener);
  }

  close(): void {
    this.options.registry.close();
    this.options.state.close();
    this.lookups.close();
  }

  /** Clears the cache if the new deployment state makes it unreliable, and retries the waiting lookups. */
  private stateChanged(state: State, before: State | undefined): void {
    const { doubts } = this.options.state;
    const earlier = new Set(this.doubts.all.map(({ id }) => id));
    this.doubts = doubts;
    const rulesOf = ({ keyRule, prefixes }: State): string => JSON.stringify([keyRule, prefixes]);
    if (before !== undefined && rulesOf(state) !== rulesOf(before)) {
      this.moves.forgetAll();
    } else if (
      state.lineage !== before?.lineage ||
      state.phase !== before.phase ||
      doubts.all.some(({ id, level }) => level >= DoubtLevel.misplaced && !earlier.has(id))
    ) {
      this.moves.forgetLocations();
    }
    this.known.forgetVerified();
    this.lookups.retry();
  }

  private forget(names: Iterable<string> | undefined): void {
    if (names === undefined) this.known.clear();
    let count = 0;
    for (const name of names ?? []) {
      this.known.forget(name);
      count++;
    }
    if (count > 0) this.counts.moveBatches++;
    this.counts.moveShardKeys += count;
  }
}
