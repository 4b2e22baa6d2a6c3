import { setTimeout as sleep } from 'node:timers/promises';
import { bytesOf } from '../../common/bytes.js';
import { quote } from '../../common/quote.js';
import { atMost } from '../../common/wait.js';
import { observe } from '../../metrics/histogram.js';
import type { RoutingCounts } from '../../metrics/routing-counts.js';
import { ReplyError } from '../../resp/encode.js';
import type { Bucket } from '../../topology/bucket.js';
import { areApart } from '../choose.js';
import { type Homes, type Intent, LOOK_UP_SEPARATELY } from '../router.js';
import type { KnownLocations } from './known-locations.js';
import { LOOKUP_BATCH_KEYS } from './locator.js';
import { Lookup, type LookupResult, type SearchVerdict, type Verifier } from './lookup.js';
import { LookupBatch } from './lookup-batch.js';
import type { MoveLocks } from './move-locks.js';
import type { LocatorParts } from './parts.js';
import type { Answer } from './queries.js';
import { DoubtLevel, levelOf } from './state/doubts.js';
import type { SharedState } from './state/shared-state.js';
import { WaitingLookups } from './waiting-lookups.js';

/** How long a batch waits to find out whether a bucket that was down has restarted. */
const RESTART_CHECK_MS = 20;
const IS_RESTARTING = /ECONNREFUSED|ECONNRESET|the connection closed|LOADING/;
/** Lookups fail after this proxy's copy of the deployment state has been stale this many times in a row. */
const MAX_STALE_STATES = 20;

const NO_VERDICTS: ReadonlyMap<Lookup, SearchVerdict> = new Map();

export interface LookupParts extends LocatorParts {
  readonly state: SharedState;
  readonly locks: MoveLocks;
  readonly verifier: Verifier;
  /** How long a lookup waits for keys that are being moved, or searched for in the buckets. */
  readonly waitMs: number;
}

/**
 * Resolves cache misses by asking the locator, in batches.
 *
 * A SET that misses the cache takes these steps:
 * 1. `add` queues a `Lookup`, and `work` starts at the end of the event-loop turn.
 * 2. `take` collects a batch. A lookup whose shard key is being moved waits in `WaitingLookups` instead.
 * 3. `resolve` has the keys checked in the buckets, but only if the locator may be wrong about them (see
 *    `Doubts`).
 * 4. `ask` calls `Locator.locate`, which reads or stores the location and waits for the locator's replicas.
 * 5. `cacheResult` caches the location, and the lookup's callback lets the command go to its bucket.
 *
 * Only one batch is in flight, and the locator answers it in order. A pipeline therefore places its keys as
 * separate commands would, and the answer "no location" is never older than the command that gets it.
 */
export class LookupQueue {
  private queue: Lookup[] = [];
  private count = 0;
  private busy = false;
  private lastAsked: LookupBatch | undefined = undefined;
  private readonly waiting: WaitingLookups;
  /** The current move has lasted longer than `waitMs`, so lookups of its keys fail at once. */
  private overdue = false;
  private staleStates = 0;
  private closed = false;

  constructor(
    private readonly parts: LookupParts,
    private readonly known: KnownLocations,
    private readonly counts: RoutingCounts,
  ) {
    this.waiting = new WaitingLookups(parts.waitMs, () => {
      this.overdue = parts.locks.isOlderThan(parts.waitMs);
      this.retry();
    });
  }

  add(
    keys: readonly Buffer[],
    intent: Intent,
    done: (result: LookupResult) => void,
    fromSeveralCommands: boolean,
  ): void {
    this.queue.push(new Lookup(this.count++, keys, intent, done, fromSeveralCommands));
    this.wake();
  }

  /** Called when a move has unlocked its shard keys. */
  released(): void {
    this.overdue = false;
    this.retry();
  }

  /** Puts the waiting lookups back on the queue. */
  retry(): void {
    this.requeue(this.waiting.takeAll());
    this.wake();
  }

  /** Makes every lookup fail that is waiting, or would have to wait. */
  close(): void {
    this.closed = true;
    this.retry();
  }

  private requeue(lookups: readonly Lookup[]): void {
    if (lookups.length > 0) this.queue = [...lookups, ...this.queue].sort((a, b) => a.order - b.order);
  }

  private wake(): void {
    if (this.busy || this.queue.length === 0) return;
    this.busy = true;
    setImmediate(() => void this.work());
  }

  /** Sends one batch after another until the queue is empty. */
  private async work(): Promise<void> {
    const { locks } = this.parts;
    while (this.queue.length > 0) {
      const { version } = locks;
      const lookups = this.take();
      if (lookups.length === 0) continue;
      const askedAt = performance.now();
      const results = await this.resolve(lookups, version).catch((error: unknown) => {
        const problem = error instanceof ReplyError ? error : this.parts.locator.failure(error);
        return lookups.map(() => problem);
      });
      observe(this.counts.locatorTrips, (performance.now() - askedAt) / 1000);

      // A lookup is repeated if a move of its keys began during the round trip, since its answer may be stale.
      const stale: Lookup[] = [];
      lookups.forEach((lookup, i) => {
        if (results === undefined || locks.namesMovedSince(version, lookup.shardKeyNames)) stale.push(lookup);
        else lookup.answer(this.cacheResult(lookup, results[i] as LookupResult));
      });
      this.requeue(stale);
    }
    this.lastAsked = undefined;
    this.busy = false;
  }

  /** Takes the next batch off the queue, leaving out lookups that can be answered at once or must wait. */
  private take(): Lookup[] {
    const { known, lastAsked } = this;
    const { shardKeys } = this.parts;
    const lookups: Lookup[] = [];
    let taken = 0;
    for (let size = 0; taken < this.queue.length && size < LOOKUP_BATCH_KEYS; taken++) {
      const lookup = this.queue[taken] as Lookup;
      try {
        lookup.findShardKeys(shardKeys);
      } catch (problem) {
        // A key can be longer than the longest JavaScript string.
        lookup.answer(lookup.fromSeveralCommands ? LOOK_UP_SEPARATELY : (problem as Error));
        continue;
      }
      // Check the cache again only if the last batch asked for this shard key. The lookup has missed once
      // already, and a miss in a large cache is slow.
      const homes = lastAsked?.has(lookup.shardKeyNames[0] as string)
        ? lookup.keys.map((key) => known.find(key, 0, key.length))
        : undefined;
      if (homes?.includes(undefined) === false) {
        lookup.answer(homes);
      } else if (lookup.failure !== undefined) {
        lookup.answer(lookup.failure);
      } else if (!this.deferIfBlocked(lookup)) {
        lookups.push(lookup);
        size += lookup.shardKeyNames.length;
      }
    }
    this.queue = this.queue.slice(taken);
    return lookups;
  }

  /** Defers or fails a lookup that cannot go to the locator now. Returns false if the lookup can go. */
  private deferIfBlocked(lookup: Lookup): boolean {
    const { locks, state } = this.parts;
    const { mismatch, current } = state;
    if (mismatch !== undefined) {
      lookup.answer(new ReplyError(`ERR ${mismatch.message}`));
    } else if (current?.phase === 'waiting') {
      this.defer(
        lookup,
        () => new ReplyError('TRYAGAIN the locator has lost entries, and not every proxy knows that yet'),
      );
    } else {
      if (!locks.hasLocks && this.waiting.isEmpty) return false;
      const locked = lookup.shardKeyNames.find((name) => locks.isLocked(name) || this.waiting.has(name));
      if (locked === undefined) return false;
      const problem = (): Error =>
        new ReplyError(`TRYAGAIN the move of ${quote(bytesOf(locked))} has not ended in time`);
      if (this.overdue && locks.isLocked(locked) && !lookup.fromSeveralCommands) lookup.answer(problem());
      else this.defer(lookup, problem);
    }
    return true;
  }

  /** Makes a lookup wait, or fails it with `problem` if it has waited too long. */
  private defer(lookup: Lookup, problem: () => Error): void {
    if (lookup.fromSeveralCommands) lookup.answer(LOOK_UP_SEPARATELY);
    else if (this.closed || !this.waiting.add(lookup)) lookup.answer(problem());
  }

  /**
   * Removes the lookups that fail or must wait from `lookups`, and returns a result for each of the others.
   * Returns undefined when the deployment state was stale, in which case they must all be repeated.
   */
  private async resolve(lookups: Lookup[], version: number): Promise<LookupResult[] | undefined> {
    const { state, verifier, locks, registry, topology } = this.parts;
    const restarting = registry.buckets.filter((it) => !it.available && IS_RESTARTING.test(it.problem));
    if (restarting.length > 0)
      await atMost(RESTART_CHECK_MS, Promise.all(restarting.map((it) => it.verify())));
    if (!state.knowsBuckets) await state.review();
    if (locks.hasForgottenSince(version)) return undefined;

    const { expectation } = state;
    const verdicts = state.doubts.all.length > 0 ? await verifier.check(lookups) : NO_VERDICTS;
    if (verdicts.size > 0) this.applyVerdicts(lookups, verdicts);
    if (lookups.length === 0) return [];

    let results = await this.ask(lookups, verdicts, expectation);
    if (results?.some((result) => result instanceof Error)) {
      // A location may name a bucket that was added a moment ago, so refresh the buckets and ask again.
      await topology.sentinels.refresh();
      await registry.sync();
      results = await this.ask(lookups, verdicts, expectation);
    }
    if (results !== undefined) {
      this.staleStates = 0;
      return results;
    }
    if (++this.staleStates > 2) await sleep(this.staleStates);
    await state.review();
    if (this.staleStates < MAX_STALE_STATES) return undefined;
    this.staleStates = 0;
    throw new ReplyError('TRYAGAIN the locator keeps losing entries; see "keyferry status"');
  }

  /** Removes the lookups that the verifier has failed or told to wait from `lookups`. */
  private applyVerdicts(lookups: Lookup[], verdicts: ReadonlyMap<Lookup, SearchVerdict>): void {
    const waits = new Set<Promise<unknown>>();
    for (const lookup of lookups.splice(0)) {
      const verdict = verdicts.get(lookup);
      if (verdict?.kind === 'wait') {
        this.defer(lookup, () => verdict.problem);
        const noteFailure = (problem: Error): void => {
          lookup.failure = problem;
        };
        verdict.until.catch(noteFailure);
        waits.add(verdict.until);
      } else if (verdict?.kind === 'fail') {
        lookup.answer(lookup.fromSeveralCommands ? LOOK_UP_SEPARATELY : verdict.problem);
      } else if (!this.deferIfBlocked(lookup)) {
        lookups.push(lookup);
      }
    }
    for (const wait of waits) void wait.catch(() => {}).then(() => this.retry());
  }

  /** Sends the batch to the locator, and turns the bucket names that it returns into homes. */
  private async ask(
    lookups: readonly Lookup[],
    verdicts: ReadonlyMap<Lookup, SearchVerdict>,
    expectation: string,
  ): Promise<LookupResult[] | undefined> {
    const { locator, registry, state } = this.parts;
    const batch = new LookupBatch();
    for (const lookup of lookups) {
      // These keys were found in the buckets, and the locator cannot be corrected yet, so read without placing.
      if (verdicts.has(lookup)) batch.add({ shardKeyNames: lookup.shardKeyNames, intent: 'read' });
      else batch.add(lookup, lookup.grouped);
    }
    this.lastAsked = batch;
    this.counts.cacheMisses += batch.size;

    // Skip the state check if the locator is evicting keys and every lookup was checked in the buckets. An
    // evicting locator would never pass it.
    const isChecked = state.current?.phase !== 'evicting' || verdicts.size < lookups.length;
    const located = await locator.locate(batch, registry.choice, isChecked ? expectation : undefined);
    if (located === undefined) return undefined;
    if (isChecked) state.noteChanges(located.changes);

    const buckets = new Map<string, Bucket | undefined>();
    const homeOf = (answer: Answer): Bucket | undefined => {
      if (typeof answer !== 'string') return undefined;
      return buckets.get(answer) ?? buckets.set(answer, registry.bucket(answer)).get(answer);
    };
    let next = 0;
    return lookups.map((lookup) => {
      const verdict = verdicts.get(lookup);
      const holders = verdict?.kind === 'found' ? verdict.holders : undefined;
      const own = lookup.shardKeyNames.map((_, i) => {
        const answer = located.answers[batch.indexes[next++] as number] as Answer;
        return holders?.[i]?.name ?? answer;
      });
      const homes = own.map(homeOf);
      lookup.isCacheable = holders === undefined;
      const result = homes.includes(undefined)
        ? this.checkMissingHomes(lookup, homes, own, verdict?.problem)
        : homes;
      return lookup.fromSeveralCommands && result instanceof Error ? LOOK_UP_SEPARATELY : result;
    });
  }

  /** Caches the locations in a result, as far as the current doubts allow, and returns the result. */
  private cacheResult(
    { shardKeyNames, keys, grouped, isCacheable }: Lookup,
    result: LookupResult,
  ): LookupResult {
    if (result instanceof Error || !isCacheable) return result;
    const { doubts } = this.parts.state;
    const forGroups = doubts.all.some(({ level }) => level === DoubtLevel.misplaced)
      ? 'checkedKeys'
      : 'wholeGroup';
    for (let i = 0; i < result.length; i++) {
      const [home, name, key] = [result[i], shardKeyNames[i] as string, keys[i] as Buffer];
      if (home === undefined) continue;
      if (doubts.all.length > 0 && levelOf(doubts.forKey(key.toString('latin1'))) === DoubtLevel.changing)
        continue;
      this.known.set(name, key, home.bucket, grouped?.[i] ? forGroups : 'exactKey');
    }
    return result;
  }

  /** Returns the error for a lookup with a key that has no home, or the homes if that key needs none. */
  private checkMissingHomes(
    { shardKeyNames, intent }: Lookup,
    homes: Homes,
    answers: readonly Answer[],
    unplaced?: Error,
  ): LookupResult {
    const { locator, registry, topology } = this.parts;
    for (const [i, answer] of answers.entries()) {
      if (answer instanceof Error) return locator.failure(answer);
      if (answer === null || homes[i] !== undefined) continue;
      const { reachable, unreachableProblem } = topology.sentinels;
      const cause =
        reachable.length > 0
          ? 'Sentinel does not know as a bucket'
          : `cannot be found: ${unreachableProblem}`;
      return new ReplyError(
        `ERR the location of ${quote(bytesOf(shardKeyNames[i] as string))} names ${quote(answer)}, which ${cause}`,
      );
    }
    if (intent === 'read' || (intent === 'together' && areApart(homes))) return homes;
    return unplaced ?? registry.noBucket;
  }
}
