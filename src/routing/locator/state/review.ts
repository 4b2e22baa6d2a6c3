/** Computes the next deployment state from what the servers report and what this process remembers. It does no I/O. */
import { quote } from '../../../common/quote.js';
import {
  type BucketLists,
  type BucketProcess,
  isDrained,
  type LocatorFacts,
  type RedisProcess,
} from './observe.js';
import {
  type DoubtCause,
  isOlderProxy,
  keyRuleIn,
  newId,
  STATE_FORMAT,
  type State,
  withDoubt,
} from './state.js';

/** A script's record is kept for this long after its last run, so that a rarely run job's keys also stay together. */
const SCRIPT_RETENTION_MS = 7 * 24 * 3600 * 1000;

/** A master as this process last saw it. */
export interface LastSeen {
  readonly runId: string;
  readonly address: string;
  readonly ageMs: number;
}

/** What this process remembers from its last reading of the locator. */
export interface LastReading {
  /** False when the state has been read but not reviewed, so that it may itself come from an old dump. */
  readonly isReviewed: boolean;
  readonly state: State;
  readonly lists: BucketLists;
  /** The highest change counter that this process has seen. */
  readonly changes: number;
  readonly locator: LastSeen | undefined;
  readonly buckets: ReadonlyMap<string, LastSeen>;
}

export interface Facts extends LocatorFacts {
  /** The buckets whose run ID differs from the recorded one, or has not been recorded. */
  readonly buckets: ReadonlyMap<string, BucketProcess>;
  /** The masters that hold keys and are not buckets. Checked only when `mayHaveLostLists` is true. */
  readonly otherMasters: readonly string[];
  readonly prefixesInUse: boolean;
}

export interface Defaults {
  readonly keyRule: string;
  readonly locationPrefix: string;
  /** The keep-together rules of a new deployment. */
  readonly prefixes: readonly string[];
  /** False while something that does not follow moves, such as breadis, may be running. */
  readonly movesKeys: boolean;
}

export interface Review {
  readonly state: State;
  /** This review has found that the locator lost entries. */
  readonly isLoss: boolean;
  /** The lists of buckets to restore on the locator, if any. */
  readonly lists: BucketLists | undefined;
}

export const isBlank = ({ state, lastRule, hasLocations }: LocatorFacts): boolean =>
  state === undefined && lastRule === null && !hasLocations;

/**
 * Whether a replica took over from the recorded process. A master that restarts from a dump also continues
 * its replication history, so this can be told only if the earlier master was seen at another address.
 */
function wasPromoted(now: RedisProcess, recordedRunId: string, seen: LastSeen | undefined): boolean {
  if (seen === undefined || seen.runId !== recordedRunId) return false;
  return now.wasReplica && now.address !== seen.address && now.uptimeMs >= seen.ageMs;
}

function firstState(facts: Facts, defaults: Defaults): State {
  const isNew = isBlank(facts) && [...facts.buckets.values()].every(({ hasKeys }) => !hasKeys);
  const state: State = {
    format: STATE_FORMAT,
    lineage: newId(),
    keyRule: keyRuleIn(facts.lastRule ?? defaults.keyRule),
    locationPrefix: defaults.locationPrefix,
    prefixes: isNew ? defaults.prefixes : [],
    neededPrefixes: [],
    rulesAt: 0,
    prefixesInUse: false,
    locatorRunId: facts.process.runId,
    loadedKeys: facts.loadedKeys,
    evictedKeys: facts.evictedKeys ?? 0,
    buckets: Object.fromEntries([...facts.buckets].map(([name, { runId }]) => [name, { runId }])),
    phase: isNew ? 'serving' : 'waiting',
    doubts: [],
    scripts: [],
    functionsId: '',
  };
  if (isNew) return state;
  const reason = isBlank(facts)
    ? 'the locator is empty and the buckets are not'
    : 'the locations have not been compared with the buckets yet';
  return withDoubt(state, { cause: isBlank(facts) ? 'locator-loss' : 'first-start', reason });
}

/** Describes the evidence that the locator has lost entries, or returns undefined if there is none. */
function signOfLoss(facts: LocatorFacts, memory: LastReading | undefined): string | undefined {
  const { state, process } = facts;
  if (state === undefined && memory === undefined) return undefined;
  const known = state ?? (memory as LastReading).state;
  const isSameProcess = known.locatorRunId === process.runId;
  const hasEvicted = (facts.evictedKeys ?? 0) > (isSameProcess ? known.evictedKeys : 0);
  if (state === undefined) return hasEvicted ? 'the locator has evicted entries' : 'the locator was emptied';
  if (!isSameProcess && !wasPromoted(process, state.locatorRunId, memory?.locator))
    return 'the locator is another process, which may have started from an old dump';
  if (isSameProcess && facts.loadedKeys !== state.loadedKeys) return 'the locator has loaded a dump';
  if (state.phase === 'evicting') return undefined;
  if (hasEvicted) return 'the locator has evicted entries';
  if (facts.changes < (memory?.changes ?? 0)) return 'the locator has gone back to an earlier state';
  if (facts.missingLocations > 0) return 'locations were deleted from the locator';
  return undefined;
}

/** Whether the locator's lists of buckets may be empty or outdated, and this process has no good copy. */
export function mayHaveLostLists(
  facts: LocatorFacts,
  memory: LastReading | undefined,
  buckets: Iterable<BucketProcess>,
): boolean {
  if (memory === undefined && isBlank(facts)) return [...buckets].some(({ hasKeys }) => hasKeys);
  return !memory?.isReviewed && signOfLoss(facts, memory) !== undefined;
}

function withOtherMasters(before: State, { otherMasters }: Facts): State {
  return otherMasters.reduce(
    (state, bucket) =>
      withDoubt(state, {
        cause: 'unlisted-master',
        bucket,
        reason: `${quote(bucket)} holds keys, and may have been a bucket before the locator lost its list. "keyferry bucket add" makes it one, and "keyferry adopt" confirms that it is none`,
      }),
    before,
  );
}

/** Restores the rules, scripts and doubts that the locator has lost, from what this process remembers. */
function withRemembered(state: State, { state: known }: LastReading, isOwnLoss: boolean): State {
  // If neither side has a later change by an operator, the remembered rules win, because they placed the keys.
  const isNewer =
    known.rulesAt > state.rulesAt || (known.rulesAt === state.rulesAt && known.lineage !== state.lineage);
  const { keyRule, locationPrefix, prefixes, neededPrefixes, rulesAt, prefixesInUse } = isNewer
    ? known
    : state;
  const scripts = isOwnLoss || state.scripts.length === 0 ? known.scripts : state.scripts;
  const isUnlisted = ({ cause }: { cause: DoubtCause }): boolean => cause === 'unlisted-master';
  const doubts = [...state.doubts.filter((doubt) => !isUnlisted(doubt)), ...known.doubts.filter(isUnlisted)];
  return {
    ...state,
    keyRule,
    locationPrefix,
    prefixes,
    neededPrefixes,
    rulesAt,
    prefixesInUse,
    scripts,
    doubts,
  };
}

function withBuckets(before: State, facts: Facts, memory: LastReading | undefined): State {
  let state = before;
  for (const [name, process] of facts.buckets) {
    const recorded = Object.hasOwn(state.buckets, name) ? state.buckets[name] : undefined;
    if (recorded?.runId === process.runId) continue;
    const promoted =
      recorded !== undefined && wasPromoted(process, recorded.runId, memory?.buckets.get(name));
    const cameBackEmpty = recorded !== undefined && !promoted && !process.hasKeys;
    const emptyAt = cameBackEmpty ? facts.now : recorded?.emptyAt;
    state = { ...state, buckets: { ...state.buckets, [name]: { runId: process.runId, emptyAt } } };
    if (promoted || !process.hasKeys) continue;
    const event = recorded === undefined ? 'joined with keys in it' : 'is another process, and has keys';
    state = withDoubt(state, { cause: 'bucket-changed', bucket: name, reason: `${quote(name)} ${event}` });
  }
  const isInUse = (name = ''): boolean => facts.lists.roster.includes(name) && !isDrained(facts.lists, name);
  const doubts = state.doubts.filter(({ cause, bucket }) => cause !== 'unlisted-master' || !isInUse(bucket));
  // Forget drained buckets. They may be reused for other data, so they count as new if they are added again.
  const buckets = Object.entries(state.buckets).filter(([name]) => !isDrained(facts.lists, name));
  return { ...state, doubts, buckets: Object.fromEntries(buckets) };
}

function withProxies(before: State, facts: Facts, defaults: Defaults): State {
  let state = before;
  const lacks = (wanted: DoubtCause): boolean => !state.doubts.some(({ cause }) => cause === wanted);
  const olderRegistered = facts.olderProxyRegistered && facts.state !== undefined;
  if (olderRegistered || (facts.proxies.some(isOlderProxy) && lacks('older-proxy')))
    state = withDoubt(state, {
      cause: 'older-proxy',
      reason: 'a proxy of an earlier release has been running',
    });
  const someDoNotMove = !defaults.movesKeys || facts.proxies.some(({ movesKeys }) => movesKeys === false);
  if (someDoNotMove && lacks('unrecorded-tags'))
    state = withDoubt(state, { cause: 'unrecorded-tags', reason: 'breadis may have been running' });
  return state;
}

export function review(facts: Facts, memory: LastReading | undefined, defaults: Defaults): Review {
  let state = facts.state ?? memory?.state ?? firstState(facts, defaults);
  const isEvicting = facts.mayEvict && facts.isNearlyFull && facts.evictedKeys !== 0;
  const hasStoppedEvicting = state.phase === 'evicting' && !isEvicting;
  const reason =
    signOfLoss(facts, memory) ?? (hasStoppedEvicting ? 'the locator has evicted entries' : undefined);
  const isLoss = reason !== undefined;

  // After a loss that another proxy has noticed, this proxy may still remember more than that proxy restored.
  const isOthersLoss = state.lineage !== memory?.state.lineage && state.phase !== 'serving';
  const restores = memory !== undefined && (isLoss || (isOthersLoss && memory.isReviewed));
  if (restores) state = withRemembered(state, memory, isLoss);
  if (isLoss)
    state = withDoubt({ ...state, lineage: newId(), phase: 'waiting' }, { cause: 'locator-loss', reason });
  if (isEvicting && state.phase === 'waiting') state = { ...state, phase: 'evicting' };

  state = withProxies(withBuckets(withOtherMasters(state, facts), facts, memory), facts, defaults);
  state = {
    ...state,
    locatorRunId: facts.process.runId,
    loadedKeys: facts.loadedKeys,
    evictedKeys: (state.phase === 'evicting' && !isLoss ? undefined : facts.evictedKeys) ?? state.evictedKeys,
    prefixesInUse: state.prefixes.length > 0 && (state.prefixesInUse || facts.prefixesInUse),
    scripts: state.scripts.filter(
      ({ until, scanned, creates, reach }) =>
        facts.now < until + SCRIPT_RETENTION_MS || (creates && reach !== 'named' && scanned !== 'finally'),
    ),
  };
  // An evicting locator can lose the lists of buckets at any time, and still keep the state.
  const lostLists =
    state.phase === 'evicting' && facts.lists.members.length < (memory?.lists.members.length ?? 0);
  return { state, isLoss, lists: restores || lostLists ? memory?.lists : undefined };
}
