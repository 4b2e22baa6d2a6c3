import type { Logger } from 'pino';
import type { ServerAccess } from '../../../common/access.js';
import { messageOf } from '../../../common/errors.js';
import { coalesced } from '../../../common/wait.js';
import type { Bucket } from '../../../topology/bucket.js';
import type { LocatorParts } from '../parts.js';
import { Doubts } from './doubts.js';
import {
  addressOf,
  type BucketLists,
  type BucketProcess,
  isDrained,
  type LocatorFacts,
  observeBucket,
  observeLocator,
  otherMastersWithKeys,
} from './observe.js';
import {
  type Defaults,
  type Facts,
  type LastReading,
  type LastSeen,
  mayHaveLostLists,
  review,
} from './review.js';
import { keyRuleMismatch, locationPrefixMismatch, newId, type State } from './state.js';
import { WRITE_STATE } from './state-scripts.js';

const REVIEW_MS = 1000;
/** How many times a write is tried while other processes keep changing the state first. */
const MAX_WRITE_ATTEMPTS = 50;

export interface SharedStateOptions extends Omit<Defaults, 'keyRule' | 'locationPrefix'> {
  readonly access: ServerAccess;
  readonly log: Logger;
}

export type StateListener = (state: State, before: State | undefined) => void;

/**
 * This process's copy of the deployment state, the record in the locator that all proxies share. Each review
 * reads the state, looks for signs that the locator has lost entries or that a bucket has gained keys, and
 * records those as doubts for all proxies. A locator's answer is used only if the locator confirmed
 * `expectation` in the same round trip.
 */
export class SharedState {
  /** Undefined until the state has been read, and for an operator's command when the locator has no state. */
  current: State | undefined;
  doubts: Doubts = new Doubts(undefined);
  /** The last reading of the locator. */
  facts: LocatorFacts | undefined;
  /** Reads the state, and updates it if the servers show a reason to. */
  readonly review: () => Promise<void> = coalesced(() => this.update((state) => state));

  private id = '';
  private changes = 0;
  private lists: BucketLists | undefined;
  private readonly lastSeen = new Map<string, { runId: string; address: string; at: number }>();
  private clockOffset = 0;
  /** Whether this process creates the state if the locator has none. */
  private creates = false;
  private isReviewed = false;
  private last: Promise<unknown> = Promise.resolve();
  private readonly listeners = new Set<StateListener>();
  private timer: NodeJS.Timeout | undefined;
  closed = false;

  constructor(
    private readonly parts: LocatorParts,
    private readonly options: SharedStateOptions,
  ) {}

  /**
   * The values that the locator checks to confirm that this copy is current and that no data was lost: the state's ID,
   * the locator's run ID, its counts of loaded and evicted keys, and the change counter. Empty without a state.
   */
  get expectation(): string {
    const { current } = this;
    return current
      ? `${this.id} ${current.locatorRunId} ${current.loadedKeys} ${current.evictedKeys} ${this.changes}`
      : '';
  }

  /** The locator's clock, in milliseconds since 1970. */
  get now(): number {
    return performance.now() + this.clockOffset;
  }

  /**
   * Set when this process's shard-key rule or location prefix differs from the deployment's. The process must
   * then neither serve nor move keys.
   */
  get mismatch(): Error | undefined {
    const { current } = this;
    if (current === undefined) return undefined;
    const { description } = this.parts.shardKeys;
    const { prefix } = this.parts.locator.layout;
    if (current.keyRule !== description) return keyRuleMismatch(current.keyRule, description);
    return current.locationPrefix === prefix
      ? undefined
      : locationPrefixMismatch(current.locationPrefix, prefix);
  }

  /**
   * The shard-key rule as reported to releases that predate the deployment state. Their commands refuse to run unless
   * their own rule has the same text, which stops them from separating keys that a keep-together rule joins.
   */
  get ruleForOlderReleases(): string {
    return this.current ? ruleText(this.current) : this.parts.shardKeys.description;
  }

  /** Whether the state has the current run ID of every bucket that answers. */
  get knowsBuckets(): boolean {
    const { current } = this;
    return (
      current === undefined || !this.parts.registry.buckets.some((bucket) => isOtherProcess(bucket, current))
    );
  }

  /** Reads the state, and changes nothing on the locator. */
  async read(): Promise<void> {
    const facts = await observeLocator(this.parts.topology, this.parts.locator);
    this.facts = facts;
    if (facts.state !== undefined) this.adopt(facts.state, facts.stateId, facts.changes, facts);
  }

  /** Reviews the state, and creates it if the locator has none. */
  create(): Promise<void> {
    this.creates = true;
    return this.review();
  }

  /** Reviews the state periodically until `close`. */
  watch(): void {
    if (this.closed) return;
    this.timer ??= setInterval(() => {
      if (this.parts.locator.server.available) void this.review().catch((error) => this.logFailure(error));
    }, REVIEW_MS);
  }

  /** Changes the state for every proxy. `change` may be called several times, each with the newest state. */
  update(change: (state: State) => State): Promise<void> {
    const result = this.last.then(() => this.write(change));
    this.last = result.catch(() => {});
    return result;
  }

  /** Records the change counter from a reply in which the locator confirmed `expectation`. */
  noteChanges(changes: number): void {
    this.changes = Math.max(this.changes, changes);
  }

  onChange(listener: StateListener): void {
    this.listeners.add(listener);
  }

  close(): void {
    this.closed = true;
    clearInterval(this.timer);
  }

  private async write(change: (state: State) => State): Promise<void> {
    const { topology, locator, shardKeys } = this.parts;
    const { layout } = locator;
    for (let attempt = 0; attempt < MAX_WRITE_ATTEMPTS; attempt++) {
      const memory = this.memory();
      const read = await observeLocator(topology, locator);
      this.facts = read;
      if (read.state === undefined && memory === undefined && !this.creates) return;

      const facts = await this.complete(read, memory);
      const reviewed = review(facts, memory, {
        ...this.options,
        keyRule: shardKeys.description,
        locationPrefix: layout.prefix,
      });
      const state = change(reviewed.state);
      const json = JSON.stringify(state);
      if (json === JSON.stringify(facts.state) && reviewed.lists === undefined) {
        this.isReviewed = true;
        this.adopt(state, facts.stateId, facts.changes, facts);
        return;
      }

      const id = newId();
      // After a loss the counter jumps past any value that another proxy can have seen.
      const restart = reviewed.isLoss ? Math.max(facts.now * 1000, facts.changes, this.changes) : '';
      const lists = reviewed.lists ? JSON.stringify(withoutReopened(reviewed.lists)) : '';
      const args = [layout.own(''), layout.prefix, layout.members, facts.stateId, id, json, ruleText(state)];
      const changes = await topology
        .control(locator.server, 'state')
        .run((redis) => WRITE_STATE.run(redis, [], [...args, restart, lists]));
      if (changes === null) continue;
      if (reviewed.lists) await this.parts.registry.sync();
      this.isReviewed = true;
      this.adopt(state, id, Number(changes), { ...facts, lists: reviewed.lists ?? facts.lists });
      return;
    }
    throw new Error("the deployment's state keeps changing");
  }

  /** Adds the facts that need further requests, to the buckets and for locations. */
  private async complete(facts: LocatorFacts, memory: LastReading | undefined): Promise<Facts> {
    const { topology, locator, registry } = this.parts;
    const state = facts.state ?? this.current;
    const isListOld =
      facts.lists.roster.length > registry.roster.length ||
      registry.roster.some((it) => (registry.stateOf(it) === 'drained') !== isDrained(facts.lists, it.name));
    if (isListOld) await registry.sync();
    const unknown = registry.buckets.filter((bucket) => state === undefined || isOtherProcess(bucket, state));
    const buckets = new Map<string, BucketProcess>();
    await Promise.all(
      unknown.map(async (bucket) => {
        const process = await observeBucket(topology, bucket);
        if (process !== undefined) buckets.set(bucket.name, process);
      }),
    );

    const own = [locator.server, ...registry.buckets, ...registry.aliases.all].map(({ name }) => name);
    const otherMasters = mayHaveLostLists(facts, memory, buckets.values())
      ? await otherMastersWithKeys(topology, this.options.access, own)
      : [];

    const unused = state === undefined || state.prefixesInUse ? [] : state.prefixes;
    const prefixesInUse = unused.length > 0 && (await locator.hasAny(unused));
    return { ...facts, buckets, otherMasters, prefixesInUse };
  }

  private memory(): LastReading | undefined {
    const { current: state, lists, changes, isReviewed } = this;
    if (state === undefined || lists === undefined) return undefined;
    const buckets = new Map<string, LastSeen>();
    for (const [name, { at, ...seen }] of this.lastSeen)
      buckets.set(name, { ...seen, ageMs: performance.now() - at });
    return {
      isReviewed,
      state,
      lists,
      changes,
      buckets,
      locator: buckets.get(this.parts.locator.server.name),
    };
  }

  private adopt(state: State, id: string, changes: number, facts: LocatorFacts): void {
    const { locator, registry, shardKeys } = this.parts;
    const at = performance.now();
    const before = this.current;
    this.clockOffset = facts.now - at;
    this.lists = facts.lists;
    this.changes = state.lineage === before?.lineage ? Math.max(this.changes, changes) : changes;
    this.lastSeen.set(locator.server.name, { ...facts.process, at });
    for (const bucket of registry.buckets) {
      const runId = bucket.identity?.runId;
      if (runId && bucket.available && !isOtherProcess(bucket, state))
        this.lastSeen.set(bucket.name, { runId, address: addressOf(bucket), at });
    }
    if (id === this.id) return;

    this.id = id;
    this.current = state;
    this.doubts = new Doubts(state);
    shardKeys.setPrefixes(state.prefixes);
    for (const listener of this.listeners) listener(state, before);
  }

  private logFailure(error: unknown): void {
    if (!this.closed)
      this.options.log.debug({ problem: messageOf(error) }, "cannot read the deployment's state");
  }
}

const ruleText = ({ keyRule, prefixesInUse }: State): string =>
  prefixesInUse ? `${keyRule} with keep-together rules` : keyRule;

/**
 * Whether the bucket's run ID differs from the recorded one. False if it is unreachable, since it then serves nothing.
 */
function isOtherProcess({ name, identity, isAnswering }: Bucket, { buckets }: State): boolean {
  return isAnswering && identity?.runId !== '' && identity?.runId !== buckets[name]?.runId;
}

/** Removes members from the closed buckets, because a member is open whatever else is stored for it. */
function withoutReopened(lists: BucketLists): BucketLists {
  const closed = Object.entries(lists.closed).filter(([name]) => !lists.members.includes(name));
  return { ...lists, closed: Object.fromEntries(closed) };
}
