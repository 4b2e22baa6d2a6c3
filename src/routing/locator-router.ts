import { quote } from '../common/quote.js';
import { ReplyError } from '../resp/encode.js';
import type { Bucket } from '../topology/bucket.js';
import type { Sentinels } from '../topology/sentinels.js';
import type { Directory } from './directory.js';
import { LocationCache } from './location-cache.js';
import type { Answer, Locator, Question } from './locator.js';
import type { Homes, Intent, Router } from './router.js';
import type { ShardKeyFinder } from './shard-key.js';

/** Shard keys in one round trip, so that the locator is never busy with one script for long. */
const BATCH_SIZE = 2000;

interface Lookup extends Question {
  readonly waiters: ((result: Homes | Error) => void)[];
}

export interface LocatorRouterOptions {
  readonly locator: Locator;
  readonly directory: Directory;
  readonly sentinels: Sentinels;
  readonly shardKeys: ShardKeyFinder;
  readonly cacheSize: number;
  readonly seedBuckets: readonly string[];
}

/**
 * Finds keys through the cache and the locator.
 *
 * One batch of lookups is in flight at a time, and the locator answers it in order. So a shard key has one lookup
 * in flight, a pipeline places its keys as it would one command at a time, and "no location" is never older than
 * the command that it is given to.
 */
export class LocatorRouter implements Router {
  readonly sharded = true;
  private readonly cache: LocationCache<Bucket>;
  private readonly shardKeys: ShardKeyFinder;
  private queue: Lookup[] = [];
  private busy = false;

  constructor(private readonly options: LocatorRouterOptions) {
    this.cache = new LocationCache(options.cacheSize);
    this.shardKeys = options.shardKeys;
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
    this.queue.push({ shardKeys: keys.map((key) => this.shardKeys.of(key)), intent, waiters: [done] });
    if (this.busy) return;
    this.busy = true;
    setImmediate(() => void this.work());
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
  }

  private async work(): Promise<void> {
    while (this.queue.length > 0) {
      const batch = this.takeBatch();
      const results =
        batch.length === 0 ? [] : await this.resolve(batch).catch((error: Error) => batch.map(() => error));
      for (const [i, { waiters }] of batch.entries())
        for (const done of waiters) done(results[i] as Homes | Error);
    }
    this.busy = false;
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
        for (const done of lookup.waiters) done(cached);
        continue;
      }
      const names = lookup.shardKeys.map((key) => key.toString('latin1'));
      const twin = names.length === 1 ? latest.get(names[0] as string) : undefined;
      if (twin?.shardKeys.length === 1 && (twin.intent !== 'read' || lookup.intent === 'read')) {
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

  private async resolve(batch: readonly Lookup[]): Promise<(Homes | Error)[]> {
    const { locator, directory, sentinels } = this.options;
    const ask = async (): Promise<(Homes | Error)[]> => {
      const answers = await locator.locate(batch, directory.usable);
      let next = 0;
      return batch.map((lookup) => {
        next += lookup.shardKeys.length;
        return this.interpret(lookup, answers.slice(next - lookup.shardKeys.length, next));
      });
    };

    const results = await ask();
    if (!results.some((result) => result instanceof Error)) return results;
    // A bucket may have been added a moment ago.
    await sentinels.refresh();
    await directory.sync();
    return ask();
  }

  private interpret({ shardKeys, intent }: Lookup, answers: readonly Answer[]): Homes | Error {
    const { locator, directory, sentinels } = this.options;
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
      if (bucket !== undefined) this.cache.set(shardKey, bucket);
      homes.push(bucket);
    }
    const leftApart = intent === 'together' && new Set(homes.filter(Boolean)).size > 1;
    return intent !== 'read' && !leftApart && homes.includes(undefined) ? directory.noBucket : homes;
  }
}
