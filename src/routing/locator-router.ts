import { quote } from '../common/quote.js';
import { ReplyError } from '../resp/encode.js';
import type { Bucket } from '../topology/bucket.js';
import type { Holds } from './holds.js';
import { LocationCache } from './location-cache.js';
import type { Answer, Question } from './locator.js';
import type { LocatorParts } from './locator-parts.js';
import type { Gather, Homes, Intent, Router } from './router.js';
import type { ShardKeyFinder } from './shard-key.js';

/** Shard keys in one round trip, so that the locator is never busy with one script for long. */
const BATCH_SIZE = 2000;

interface Lookup extends Question {
  readonly waiters: ((result: Homes | Error) => void)[];
  /** The shard keys with one character for each byte, made when they are first needed. */
  names: string[] | undefined;
}

export interface LocatorRouterOptions extends LocatorParts {
  readonly holds: Holds;
  readonly gather: Gather | undefined;
  readonly cacheSize: number;
  readonly seedBuckets: readonly string[];
  /** How long a lookup waits for keys that are being moved. */
  readonly waitMs: number;
}

function namesOf(lookup: Lookup): string[] {
  lookup.names ??= lookup.shardKeys.map((key) => key.toString('latin1'));
  return lookup.names;
}

function answer({ waiters }: Lookup, result: Homes | Error): void {
  for (const done of waiters) done(result);
}

/**
 * Finds keys through the cache and the locator.
 *
 * One batch of lookups is in flight at a time, and the locator answers it in order. So a shard key has one lookup
 * in flight, a pipeline places its keys as it would one command at a time, and "no location" is never older than
 * the command that it is given to.
 *
 * Keys that are being moved are not in the cache, so they cost the commands on other keys nothing. Their lookups
 * are parked until the move ends.
 */
export class LocatorRouter implements Router {
  readonly sharded = true;
  readonly redirects = undefined;
  readonly relaysMessages = false;
  readonly moves: Holds;
  readonly gather: Gather | undefined;
  private readonly cache: LocationCache<Bucket>;
  private readonly shardKeys: ShardKeyFinder;
  private queue: Lookup[] = [];
  private busy = false;
  private parked: Lookup[] = [];
  /** The shard keys of the parked lookups. Later lookups of them are parked too, to keep their order. */
  private readonly parkedNames = new Set<string>();
  private parkTimer: NodeJS.Timeout | undefined;
  /** The move has outlasted the wait, so its keys fail at once. */
  private overdue = false;

  constructor(private readonly options: LocatorRouterOptions) {
    this.cache = new LocationCache(options.cacheSize);
    this.shardKeys = options.shardKeys;
    this.gather = options.gather;
    this.moves = options.holds;
    this.moves.listener = { forget: (names) => this.forget(names), released: () => this.unpark(false) };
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
    return this.cache.get(buffer, shardKeys.start, shardKeys.end);
  }

  locate(keys: readonly Buffer[], intent: Intent, done: (result: Homes | Error) => void): void {
    const shardKeys = keys.map((key) => this.shardKeys.of(key));
    this.queue.push({ shardKeys, intent, waiters: [done], names: undefined });
    this.wake();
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
    this.unpark(true);
  }

  private wake(): void {
    if (this.busy) return;
    this.busy = true;
    setImmediate(() => void this.work());
  }

  private async work(): Promise<void> {
    while (this.queue.length > 0) {
      const batch = this.takeBatch();
      if (batch.length === 0) continue;
      const { version } = this.moves;
      const results = await this.resolve(batch).catch((error: Error) => batch.map(() => error));

      // An answer may be from before a move that has begun since.
      const stale = new Set(
        version === this.moves.version
          ? []
          : batch.filter((lookup) => this.moves.touched(version, namesOf(lookup))),
      );
      for (const [i, lookup] of batch.entries())
        if (!stale.has(lookup)) this.deliver(lookup, results[i] as Homes | Error);
      if (stale.size > 0) this.queue = [...stale, ...this.queue];
    }
    this.busy = false;
  }

  private deliver(lookup: Lookup, result: Homes | Error): void {
    if (!(result instanceof Error)) {
      for (const [i, home] of result.entries())
        if (home !== undefined) this.cache.set(lookup.shardKeys[i] as Buffer, home.bucket);
    }
    answer(lookup, result);
  }

  /** Takes the next lookups, less those that the last batch has answered and those that repeat one in this. */
  private takeBatch(): Lookup[] {
    const batch: Lookup[] = [];
    const latest = new Map<string, Lookup>();
    let taken = 0;
    for (let size = 0; taken < this.queue.length && size < BATCH_SIZE; taken++) {
      const lookup = this.queue[taken] as Lookup;
      const cached = lookup.shardKeys.map((key) => this.cache.get(key, 0, key.length));
      if (!cached.includes(undefined)) {
        answer(lookup, cached);
        continue;
      }
      if (this.moves.isHolding && this.park(lookup)) continue;
      const names = namesOf(lookup);
      const twin = names.length === 1 ? latest.get(names[0] as string) : undefined;
      if (twin?.shardKeys.length === 1 && (twin.intent === 'read') === (lookup.intent === 'read')) {
        twin.waiters.push(...lookup.waiters);
        continue;
      }
      for (const name of names) latest.set(name, lookup);
      batch.push(lookup);
      size += names.length;
    }
    this.queue = this.queue.slice(taken);
    return batch;
  }

  /** Returns false when the lookup need not wait. */
  private park(lookup: Lookup): boolean {
    const names = namesOf(lookup);
    if (!names.some((name) => this.moves.isHeld(name) || this.parkedNames.has(name))) return false;
    if (this.overdue) {
      answer(
        lookup,
        new ReplyError(`TRYAGAIN the move of ${quote(lookup.shardKeys[0] as Buffer)} has not ended in time`),
      );
      return true;
    }
    this.parked.push(lookup);
    for (const name of names) this.parkedNames.add(name);
    this.parkTimer ??= setTimeout(() => this.unpark(true), this.options.waitMs);
    return true;
  }

  private unpark(overdue: boolean): void {
    clearTimeout(this.parkTimer);
    this.parkTimer = undefined;
    this.overdue = overdue;
    this.parkedNames.clear();
    this.queue = [...this.parked, ...this.queue];
    this.parked = [];
    this.wake();
  }

  private forget(names: Iterable<string> | undefined): void {
    if (names === undefined) this.cache.clear();
    else for (const name of names) this.cache.set(Buffer.from(name, 'latin1'), undefined);
  }

  private async resolve(batch: readonly Lookup[]): Promise<(Homes | Error)[]> {
    const { locator, directory, topology } = this.options;
    const ask = async (): Promise<(Homes | Error)[]> => {
      const answers = await locator.locate(batch, directory.choice);
      let next = 0;
      return batch.map((lookup) => {
        next += lookup.shardKeys.length;
        return this.interpret(lookup, answers.slice(next - lookup.shardKeys.length, next));
      });
    };

    const results = await ask();
    if (!results.some((result) => result instanceof Error)) return results;
    // A bucket may have been added a moment ago.
    await topology.sentinels.refresh();
    await directory.sync();
    return ask();
  }

  private interpret({ shardKeys, intent }: Lookup, answers: readonly Answer[]): Homes | Error {
    const { locator, directory } = this.options;
    const { sentinels } = this.options.topology;
    const homes: (Bucket | undefined)[] = [];
    for (const [i, answer] of answers.entries()) {
      const shardKey = shardKeys[i] as Buffer;
      if (answer instanceof Error) return locator.failure(answer);
      const bucket = answer === null ? undefined : directory.bucket(answer);
      if (answer !== null && bucket === undefined) {
        const cause =
          sentinels.reachable.length > 0
            ? 'Sentinel does not know as a bucket'
            : `cannot be found: ${sentinels.unreachableProblem}`;
        return new ReplyError(
          `ERR the location of ${quote(shardKey)} names ${quote(answer)}, which ${cause}`,
        );
      }
      homes.push(bucket);
    }
    const leftApart = intent === 'together' && new Set(homes.filter(Boolean)).size > 1;
    return intent !== 'read' && !leftApart && homes.includes(undefined) ? directory.noBucket : homes;
  }
}
