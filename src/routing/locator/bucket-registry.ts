import { isDeepStrictEqual } from 'node:util';
import type { Logger } from 'pino';
import { messageOf } from '../../common/errors.js';
import { quote } from '../../common/quote.js';
import { atMost, coalesced } from '../../common/wait.js';
import { ReplyError } from '../../resp/encode.js';
import type { Bucket } from '../../topology/bucket.js';
import type { Topology } from '../../topology/topology.js';
import { BucketAliases } from './bucket-aliases.js';
import type { Locator, PlacementChoice } from './locator.js';
import type { MemorySampler } from './memory-sampler.js';

const POLL_MS = 500;
/** How often the buckets' memory is sampled. A bucket may get new keys for this long after it has filled. */
const SAMPLE_MS = 200;
/** A fan-out command uses the known list of buckets if the locator takes longer than this. */
const REFRESH_MS = 500;

export interface BucketRegistryOptions {
  readonly waitMs: number;
  readonly log: Logger;
  /** Tells which buckets have room for new keys. */
  readonly memorySampler: MemorySampler;
  /** Copies the other buckets' scripts and functions to a bucket, before new keys go to it. */
  readonly copyScripts: (bucket: Bucket, others: readonly Bucket[]) => Promise<void>;
}

/**
 * This process's copy of the locator's lists of buckets, which it polls. The members are the buckets that are open to
 * new keys. The roster lists every bucket that has ever been in use, in the same order on every proxy.
 */
export class BucketRegistry {
  roster: readonly Bucket[] = [];
  /** The buckets that may hold keys, without aliases. */
  buckets: readonly Bucket[] = [];
  readonly aliases: BucketAliases;
  /** See `Router.reshardVersion`. */
  reshardVersion: number | undefined;
  readonly sync: () => Promise<void> = coalesced(() => this.read());

  private members: readonly string[] = [];
  private closedStates: Readonly<Record<string, string>> = {};
  /** The names of the buckets that have appeared in a location. */
  private readonly seen = new Set<string>();
  private readonly copyingScripts = new Map<Bucket, Promise<void>>();
  private readonly withScripts = new Set<Bucket>();
  private readonly listeners = new Set<() => void>();
  private locationScan: Promise<void> | undefined;
  private locationsScanned = false;
  private timer: NodeJS.Timeout | undefined;
  private sampleTimer: NodeJS.Timeout | undefined;
  private closed = false;

  constructor(
    private readonly locator: Locator,
    private readonly topology: Topology,
    private readonly options: BucketRegistryOptions,
  ) {
    this.aliases = new BucketAliases(locator.server, options.log);
  }

  /** The buckets that are open to new keys: the members that Sentinel knows. */
  get open(): Bucket[] {
    return this.buckets.filter(({ name }) => this.members.includes(name));
  }

  /** The buckets that may hold keys, and that Sentinel no longer knows. */
  get missing(): Bucket[] {
    return this.roster.filter((bucket) => bucket.gone && this.stateOf(bucket) !== 'drained');
  }

  /** The names of the missing buckets, and of the members that Sentinel has not known since they were added. */
  get missingNames(): string[] {
    const unknownMembers = this.members.filter((name) => !this.roster.some((bucket) => bucket.name === name));
    return [...this.missing.map(({ name }) => name), ...unknownMembers];
  }

  /** The error for a command on all keys while a bucket is missing, because its result would be partial. */
  get incomplete(): ReplyError | undefined {
    const names = this.missingNames;
    if (names.length === 0) return undefined;
    return new ReplyError(
      `ERR this command needs every bucket, and Sentinel does not know ${names.map(quote).join(', ')}. ` +
        `Have Sentinel monitor it, or run "keyferry bucket remove ${quote(names[0] as string).slice(1, -1)}" if it is gone for good`,
    );
  }

  /** The buckets that may get new keys. A member that is full or has no master is skipped while others are usable. */
  get choice(): PlacementChoice {
    const { open } = this;
    const { memorySampler } = this.options;
    const up = this.aliases.distinct(open.filter((bucket) => bucket.available));
    const withRoom = up.filter((bucket) => !memorySampler.isFull(bucket));
    const candidates = withRoom.length > 0 ? withRoom : up;
    const ready = candidates.filter((bucket) => this.withScripts.has(bucket));
    const usable = [ready, candidates].find(({ length }) => length > 0) ?? open;
    return { bucketNames: usable.map(({ name }) => name), weights: memorySampler.weights(usable) };
  }

  /**
   * Returns a bucket's state. A member is `open` whatever else is stored for it. A `closed` bucket has left
   * the members without being drained.
   */
  stateOf({ name }: Bucket): 'open' | 'closed' | 'draining' | 'drained' {
    if (this.members.includes(name)) return 'open';
    const state = this.closedStates[name];
    return state === 'draining' || state === 'drained' ? state : 'closed';
  }

  /** Whether the bucket is draining or drained, in which case no key may be moved to it. */
  isClosed(bucket: Bucket): boolean {
    return this.stateOf(bucket).startsWith('drain');
  }

  /** The error that says why no bucket can be chosen for a new key. */
  get noBucket(): ReplyError {
    const set = `the set ${quote(this.locator.layout.members)} on the locator`;
    return new ReplyError(
      this.members.length === 0
        ? `ERR no bucket is open to new keys: ${set} is empty. Add a bucket's name to it, or use --bucket-name`
        : `ERR no bucket is open to new keys: Sentinel does not know ${this.members.map(quote).join(', ')}, from ${set}`,
    );
  }

  async start(): Promise<void> {
    await this.sync();
    const sample = (): Promise<void> => this.options.memorySampler.sample(this.open);
    await atMost(REFRESH_MS, Promise.all([...this.copyingScripts.values(), sample()]));
    this.sampleTimer ??= setInterval(sample, SAMPLE_MS);
    this.timer ??= setInterval(() => void this.sync().catch(() => {}), POLL_MS);
    if (this.closed) this.close();
  }

  /** Returns the bucket that a location names, or undefined when Sentinel does not know it. */
  bucket(name: string): Bucket | undefined {
    const bucket = name === this.locator.server.name ? undefined : this.topology.find(name);
    if (bucket !== undefined) this.seen.add(name);
    return bucket;
  }

  async refresh(): Promise<void> {
    if (this.locator.server.available) await atMost(REFRESH_MS, this.sync());
    if (!this.locationsScanned && this.locationScan !== undefined) {
      await atMost(this.options.waitMs, this.locationScan);
      if (!this.locationsScanned)
        throw new ReplyError('LOADING keyferry is still finding out which buckets hold keys');
    }
  }

  onBuckets(listener: () => void): () => void {
    this.listeners.add(listener);
    return () => this.listeners.delete(listener);
  }

  close(): void {
    this.closed = true;
    clearInterval(this.timer);
    clearInterval(this.sampleTimer);
  }

  private async read(): Promise<void> {
    let stored = await this.locator.membership();
    const candidates = new Set([
      ...this.roster.map(({ name }) => name),
      ...stored.members.toSorted(),
      ...this.seen,
    ]);
    const missing = [...candidates].filter((name) => !stored.roster.includes(name) && this.bucket(name));
    const wanted = [...stored.roster, ...missing];
    if (missing.length > 0) {
      await this.locator.addToRoster(missing);
      stored = await this.locator.membership();
    }

    // An evicting locator can lose the roster again at once. A bucket that was left out would not be searched for keys.
    const roster = [...new Set([...stored.roster, ...wanted])].map((name) => this.topology.bucket(name));
    await this.aliases.identify(roster);

    const unknownMembers = stored.members.filter(
      (name) => !this.members.includes(name) && !this.bucket(name),
    );
    if (unknownMembers.length > 0)
      this.options.log.warn({ members: unknownMembers }, 'members that Sentinel does not know get no keys');
    this.members = stored.members;
    this.roster = roster;
    this.closedStates = stored.closed;
    this.reshardVersion = stored.jobs;
    // A drained bucket is left out, because the operator may have shut it down or reused it.
    const inUse = roster.filter((bucket) => !bucket.gone && this.stateOf(bucket) !== 'drained');
    this.setBuckets(this.aliases.withoutAliases(inUse));
    this.locationsScanned ||= stored.surveyed;
    if (!this.locationsScanned) this.locationScan ??= this.runLocationScan();
  }

  private setBuckets(buckets: readonly Bucket[]): void {
    for (const bucket of buckets) {
      if (!this.copyingScripts.has(bucket))
        this.copyingScripts.set(bucket, this.copyScripts(bucket, buckets));
    }
    const ids = (list: readonly Bucket[]): number[] => list.map(({ id }) => id);
    if (isDeepStrictEqual(ids(buckets), ids(this.buckets))) return;
    this.buckets = buckets;
    this.options.log.info({ buckets: buckets.map(({ name }) => name) }, 'buckets in use');
    for (const listener of [...this.listeners]) listener();
  }

  private async copyScripts(bucket: Bucket, buckets: readonly Bucket[]): Promise<void> {
    try {
      await this.options.copyScripts(bucket, buckets.slice(0, buckets.indexOf(bucket)));
      this.withScripts.add(bucket);
    } catch (error) {
      this.options.log.debug(
        { bucket: bucket.name, problem: messageOf(error) },
        'a bucket is not ready for new keys',
      );
      this.copyingScripts.delete(bucket);
    }
  }

  /**
   * Scans the locations once for buckets that are not on the roster. Locations written before keyferry first
   * ran may name a bucket that is no longer a member.
   */
  private async runLocationScan(): Promise<void> {
    const { log } = this.options;
    const candidates = this.topology.sentinels.masterNames;
    for (const name of [this.locator.server, ...this.roster].map((bucket) => bucket.name))
      candidates.delete(name);
    try {
      for await (const names of this.locator.namesInUse()) {
        for (const name of names) if (candidates.delete(name)) this.bucket(name);
        if (candidates.size === 0) break;
      }
      await this.sync();
      await this.locator.markSurveyed();
      this.locationsScanned = true;
    } catch (error) {
      if (!this.closed) log.warn({ problem: messageOf(error) }, 'could not read the locations; trying again');
      this.locationScan = undefined;
    }
  }
}
