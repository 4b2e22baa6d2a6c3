import { quote } from '../common/quote.js';
import { observe } from '../observe/histogram.js';
import type { RoutingCounts } from '../observe/routing-counts.js';
import { bytesOf } from '../resp/bytes.js';
import { ReplyError } from '../resp/encode.js';
import type { Bucket } from '../topology/bucket.js';
import { Batch } from './batch.js';
import { areApart } from './choose.js';
import type { Holds } from './holds.js';
import type { LocationCache } from './location-cache.js';
import type { Answer, Question } from './locator.js';
import type { LocatorParts } from './locator-parts.js';
import { ASK_SINGLY, type Homes, type Intent } from './router.js';

/** Shard keys in one round trip, so that the locator is never busy with one script for long. */
const BATCH_SIZE = 2000;

type Result = Homes | Error;

class Lookup implements Question {
  constructor(
    readonly names: readonly string[],
    readonly intent: Intent,
    readonly answer: (result: Result) => void,
    readonly separable: boolean,
  ) {}
}

/**
 * The questions for the locator.
 *
 * One batch is in flight at a time, and the locator answers it in order. So a shard key has one lookup in flight,
 * a pipeline places its keys as it would one command at a time, and "no location" is never older than the command
 * that it is given to. Lookups of keys that are being moved are parked until the move ends.
 */
export class Lookups {
  private queue: Lookup[] = [];
  private busy = false;
  private lastAsked: Batch | undefined = undefined;
  private parked: Lookup[] = [];
  /** The shard keys of the parked lookups. Later lookups of them are parked too, to keep their order. */
  private readonly parkedNames = new Set<string>();
  private parkTimer: NodeJS.Timeout | undefined;
  /** The move has outlasted the wait, so its keys fail at once. */
  private overdue = false;

  constructor(
    private readonly parts: LocatorParts & { readonly holds: Holds; readonly waitMs: number },
    private readonly cache: LocationCache<Bucket>,
    private readonly counts: RoutingCounts,
  ) {}

  /** `names` are shard keys with one character for each byte. */
  add(names: readonly string[], intent: Intent, done: (result: Result) => void, separable: boolean): void {
    this.queue.push(new Lookup(names, intent, done, separable));
    this.wake();
  }

  /** Lets the parked lookups go on or, when the move is `overdue`, fail. */
  unpark(overdue: boolean): void {
    clearTimeout(this.parkTimer);
    this.parkTimer = undefined;
    this.overdue = overdue;
    this.parkedNames.clear();
    this.queue = [...this.parked, ...this.queue];
    this.parked = [];
    this.wake();
  }

  private wake(): void {
    if (this.busy) return;
    this.busy = true;
    setImmediate(() => void this.work());
  }

  private async work(): Promise<void> {
    const { holds } = this.parts;
    while (this.queue.length > 0) {
      const batch = new Batch();
      const lookups = this.fill(batch);
      if (lookups.length === 0) continue;
      const { version } = holds;
      const askedAt = performance.now();
      const results = await this.resolve(lookups, batch).catch((error: Error) => lookups.map(() => error));
      observe(this.counts.locatorTrips, (performance.now() - askedAt) / 1000);

      // An answer may be from before a move that has begun since.
      const stale: Lookup[] = [];
      lookups.forEach((lookup, i) => {
        if (holds.touched(version, lookup.names)) stale.push(lookup);
        else this.deliver(lookup, results[i] as Result);
      });
      if (stale.length > 0) this.queue = [...stale, ...this.queue];
    }
    this.lastAsked = undefined;
    this.busy = false;
  }

  private deliver(lookup: Lookup, result: Result): void {
    if (!(result instanceof Error)) {
      for (let i = 0; i < result.length; i++) {
        const home = result[i];
        if (home !== undefined) this.cache.set(lookup.names[i] as string, home.bucket);
      }
    }
    lookup.answer(result);
  }

  /** Adds the next lookups to the batch and returns them, less those that the last batch has answered. */
  private fill(batch: Batch): Lookup[] {
    const { cache, lastAsked } = this;
    const lookups: Lookup[] = [];
    this.lastAsked = batch;
    let taken = 0;
    for (; taken < this.queue.length && batch.size < BATCH_SIZE; taken++) {
      const lookup = this.queue[taken] as Lookup;
      const { names } = lookup;
      // The cache is large and slow to miss in, and each of these has missed in it once already.
      if (lastAsked?.has(names[0] as string) && names.every((name) => cache.get(name) !== undefined)) {
        lookup.answer(names.map((name) => cache.get(name)));
      } else if (!this.parts.holds.isHolding || !this.park(lookup)) {
        batch.add(lookup);
        lookups.push(lookup);
      }
    }
    this.queue = this.queue.slice(taken);
    this.counts.cacheMisses += batch.size;
    return lookups;
  }

  /** Returns false when the lookup need not wait. */
  private park(lookup: Lookup): boolean {
    const { holds, waitMs } = this.parts;
    const held = lookup.names.find((name) => holds.isHeld(name) || this.parkedNames.has(name));
    if (held === undefined) return false;
    if (lookup.separable) {
      lookup.answer(ASK_SINGLY);
      return true;
    }
    if (this.overdue) {
      lookup.answer(new ReplyError(`TRYAGAIN the move of ${quote(bytesOf(held))} has not ended in time`));
      return true;
    }
    this.parked.push(lookup);
    for (const name of lookup.names) this.parkedNames.add(name);
    this.parkTimer ??= setTimeout(() => this.unpark(true), waitMs);
    return true;
  }

  private async resolve(lookups: readonly Lookup[], { questions, indexes }: Batch): Promise<Result[]> {
    const { locator, directory, topology } = this.parts;
    const ask = async (): Promise<Result[]> => {
      const answers = await locator.locate(questions, directory.choice);
      const buckets = new Map<string, Bucket | undefined>();
      const homeOf = (answer: Answer): Bucket | undefined => {
        if (typeof answer !== 'string') return undefined;
        return buckets.get(answer) ?? buckets.set(answer, directory.bucket(answer)).get(answer);
      };
      let next = 0;
      return lookups.map((lookup) => {
        const own = lookup.names.map(() => answers[indexes[next++] as number] as Answer);
        const homes = own.map(homeOf);
        const result = homes.includes(undefined) ? this.explain(lookup, homes, own) : homes;
        return lookup.separable && result instanceof Error ? ASK_SINGLY : result;
      });
    };

    const results = await ask();
    if (!results.some((result) => result instanceof Error)) return results;
    // A bucket may have been added a moment ago.
    await topology.sentinels.refresh();
    await directory.sync();
    return ask();
  }

  /** Some of the keys have no home. That is an error, unless they have no location and need none. */
  private explain({ names, intent }: Lookup, homes: Homes, answers: readonly Answer[]): Result {
    const { locator, directory, topology } = this.parts;
    for (const [i, answer] of answers.entries()) {
      if (answer instanceof Error) return locator.failure(answer);
      if (answer === null || homes[i] !== undefined) continue;
      const { reachable, unreachableProblem } = topology.sentinels;
      const cause =
        reachable.length > 0
          ? 'Sentinel does not know as a bucket'
          : `cannot be found: ${unreachableProblem}`;
      return new ReplyError(
        `ERR the location of ${quote(bytesOf(names[i] as string))} names ${quote(answer)}, which ${cause}`,
      );
    }
    return intent === 'read' || (intent === 'together' && areApart(homes)) ? homes : directory.noBucket;
  }
}
