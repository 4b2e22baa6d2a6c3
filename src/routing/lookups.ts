import { quote } from '../common/quote.js';
import { observe } from '../observe/histogram.js';
import type { RoutingCounts } from '../observe/routing-counts.js';
import { bytesOf } from '../resp/bytes.js';
import { ReplyError } from '../resp/encode.js';
import type { Bucket } from '../topology/bucket.js';
import { areApart } from './choose.js';
import type { Holds } from './holds.js';
import type { LocationCache } from './location-cache.js';
import type { Answer, Question } from './locator.js';
import type { LocatorParts } from './locator-parts.js';
import type { Homes, Intent } from './router.js';

/** Shard keys in one round trip, so that the locator is never busy with one script for long. */
const BATCH_SIZE = 2000;

type Result = Homes | Error;

class Lookup implements Question {
  /** The next lookup that takes this one's answer. */
  twin: Lookup | undefined = undefined;

  constructor(
    readonly names: readonly string[],
    readonly intent: Intent,
    readonly done: (result: Result) => void,
  ) {}

  answer(result: Result): void {
    for (let lookup: Lookup | undefined = this; lookup !== undefined; lookup = lookup.twin)
      lookup.done(result);
  }

  adopt(other: Lookup): void {
    let last = other;
    while (last.twin !== undefined) last = last.twin;
    last.twin = this.twin;
    this.twin = other;
  }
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
  private lastAsked: ReadonlyMap<string, Lookup> = new Map();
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
  add(names: readonly string[], intent: Intent, done: (result: Result) => void): void {
    this.queue.push(new Lookup(names, intent, done));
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
      const batch = this.takeBatch();
      if (batch.length === 0) continue;
      const { version } = holds;
      const askedAt = performance.now();
      const results = await this.resolve(batch).catch((error: Error) => batch.map(() => error));
      observe(this.counts.locatorTrips, (performance.now() - askedAt) / 1000);

      // An answer may be from before a move that has begun since.
      const stale: Lookup[] = [];
      batch.forEach((lookup, i) => {
        if (holds.touched(version, lookup.names)) stale.push(lookup);
        else this.deliver(lookup, results[i] as Result);
      });
      if (stale.length > 0) this.queue = [...stale, ...this.queue];
    }
    // Each leads to its client's command and reply.
    this.lastAsked = new Map();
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

  /** Takes the next lookups, less those that the last batch has answered and those that repeat one in this. */
  private takeBatch(): Lookup[] {
    const { cache } = this;
    const batch: Lookup[] = [];
    const { lastAsked } = this;
    const latest = new Map<string, Lookup>();
    this.lastAsked = latest;
    let taken = 0;
    for (let size = 0; taken < this.queue.length && size < BATCH_SIZE; taken++) {
      const lookup = this.queue[taken] as Lookup;
      const { names, intent } = lookup;
      // The cache is large and slow to miss in, and each of these has missed in it once already.
      if (names.some((name) => lastAsked.has(name)) && names.every((name) => cache.get(name) !== undefined)) {
        lookup.answer(names.map((name) => cache.get(name)));
        continue;
      }
      if (this.parts.holds.isHolding && this.park(lookup)) continue;
      const earlier = names.length === 1 ? latest.get(names[0] as string) : undefined;
      if (earlier?.names.length === 1 && (earlier.intent === 'read') === (intent === 'read')) {
        earlier.adopt(lookup);
        continue;
      }
      for (const name of names) latest.set(name, lookup);
      batch.push(lookup);
      size += names.length;
      this.counts.cacheMisses += names.length;
    }
    this.queue = this.queue.slice(taken);
    return batch;
  }

  /** Returns false when the lookup need not wait. */
  private park(lookup: Lookup): boolean {
    const { holds, waitMs } = this.parts;
    const held = lookup.names.find((name) => holds.isHeld(name) || this.parkedNames.has(name));
    if (held === undefined) return false;
    if (this.overdue) {
      lookup.answer(new ReplyError(`TRYAGAIN the move of ${quote(bytesOf(held))} has not ended in time`));
      return true;
    }
    this.parked.push(lookup);
    for (const name of lookup.names) this.parkedNames.add(name);
    this.parkTimer ??= setTimeout(() => this.unpark(true), waitMs);
    return true;
  }

  private async resolve(batch: readonly Lookup[]): Promise<Result[]> {
    const { locator, directory, topology } = this.parts;
    const ask = async (): Promise<Result[]> => {
      const answers = await locator.locate(batch, directory.choice);
      const buckets = new Map<string, Bucket | undefined>();
      const homeOf = (answer: Answer | undefined): Bucket | undefined => {
        if (typeof answer !== 'string') return undefined;
        return buckets.get(answer) ?? buckets.set(answer, directory.bucket(answer)).get(answer);
      };
      let next = 0;
      return batch.map((lookup) => {
        const first = next;
        const homes = new Array<Bucket | undefined>(lookup.names.length);
        let complete = true;
        for (let i = 0; i < homes.length; i++) {
          homes[i] = homeOf(answers[next++]);
          complete &&= homes[i] !== undefined;
        }
        return complete ? homes : this.explain(lookup, homes, answers.slice(first, next));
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
