/** Updates the deployment's records of the keys that scripts do not declare. Keys are latin1 strings. */

import { scriptId } from '../routing/locator/state/doubts.js';
import type { ScriptRecord, State } from '../routing/locator/state/state.js';
import { firstSegmentOf, ruleForSimilarKeys, suggestRule } from '../routing/locator/suggest-rule.js';
import { PrefixRule } from '../routing/prefix-rule.js';
import type { ShardKeyFinder } from '../routing/shard-key.js';

const MAX_RECORDS = 64;
/** Once this many records share the first segment of their prefix, the next record covers the whole segment. */
const MAX_RECORDS_PER_SEGMENT = 8;
const MAX_EXAMPLES = 3;
const EXAMPLE_LENGTH = 200;

/** One use of an undeclared key by a script. */
export interface UndeclaredKeyUse
  extends Pick<ScriptRecord, 'reach' | 'bucket' | 'script' | 'creates' | 'suspected' | 'pinned'> {
  readonly declared: readonly string[];
  /** The undeclared key, with `*` for its unknown parts. */
  readonly key: string;
}

const knownStart = (key: string): string => key.split('*', 1)[0] as string;

/** Returns the key that a record's prefix must match to cover this use. */
const subjectOf = ({ reach, key, declared }: UndeclaredKeyUse): string =>
  reach === 'any' ? (declared[0] ?? '') : key;

export function covers(record: ScriptRecord, use: UndeclaredKeyUse): boolean {
  return (
    record.reach === use.reach &&
    record.bucket === use.bucket &&
    (record.creates || !use.creates) &&
    (record.pinned || !use.pinned) &&
    (use.suspected || !record.suspected) &&
    new PrefixRule(record.prefix).matches(subjectOf(use))
  );
}

function recordOf(use: UndeclaredKeyUse, records: readonly ScriptRecord[], until: number): ScriptRecord {
  const { declared, key, ...rest } = use;
  const rule = suggestRule(use.reach === 'any' ? declared : [...declared, key]);
  const subject = subjectOf(use);
  let prefix =
    rule !== undefined && new PrefixRule(rule).matches(subject)
      ? rule
      : ruleForSimilarKeys(knownStart(subject));
  if (!new PrefixRule(prefix).matches(subject)) prefix = firstSegmentOf(knownStart(subject));
  const alike = records.filter(({ reach, bucket }) => reach === use.reach && bucket === use.bucket);
  const wide = firstSegmentOf(prefix);
  if (alike.filter((it) => it.prefix.startsWith(wide)).length >= MAX_RECORDS_PER_SEGMENT) prefix = wide;
  if (records.length >= MAX_RECORDS && use.reach !== 'named') prefix = '';
  return {
    ...rest,
    prefix,
    rule: rule === undefined ? null : prefix === wide ? firstSegmentOf(rule) : rule,
    declared: declared[0]?.slice(0, EXAMPLE_LENGTH) ?? null,
    keys: use.reach === 'any' ? [] : [key.slice(0, EXAMPLE_LENGTH)],
    until,
    scanned: 'never',
  };
}

/** Returns the state with a new record for the use, or with the record that covers the use renewed. */
export function withUse(state: State, use: UndeclaredKeyUse, until: number): State {
  const wanted = state.scripts.find((it) => covers(it, use)) ?? recordOf(use, state.scripts, until);
  const old = state.scripts.find((it) => scriptId(it) === scriptId(wanted)) ?? wanted;
  const record: ScriptRecord = {
    ...(old.suspected && !wanted.suspected ? wanted : old),
    creates: old.creates || wanted.creates,
    pinned: old.pinned || wanted.pinned,
    until: Math.max(old.until, until),
    scanned: old.scanned === 'finally' ? 'once' : old.scanned,
  };
  const others = state.scripts.filter((it) => it !== old);
  // A record of named keys is only advice, so the oldest is dropped when there are too many.
  const advice = others.filter(({ reach }) => reach === 'named').sort((a, b) => a.until - b.until);
  const dropped = advice.length >= MAX_RECORDS / 2 ? advice[0] : undefined;
  return { ...state, scripts: [...others.filter((it) => it !== dropped), record] };
}

/**
 * Takes keys that were found in a bucket with no location, and adds them to the records of the scripts that
 * may have created them.
 */
export function withFoundKeys(
  before: State,
  bucket: string,
  keys: readonly string[],
  shardKeys: ShardKeyFinder,
): State {
  let state = before;
  // If there is another doubt, a key may lack a location for a reason other than a script.
  const isOnlyCause = state.doubts.every(({ cause }) => cause === 'unrecorded-tags');
  for (const key of keys) {
    const active = state.scripts.filter(
      (it) => it.bucket === bucket && it.creates && it.scanned !== 'finally',
    );
    const isUnder = ({ prefix }: ScriptRecord): boolean =>
      prefix !== '' && new PrefixRule(prefix).matches(key);
    const named = active.find((it) => it.reach === 'prefix' && (it.prefix === '' || isUnder(it)));
    const unknown = active.filter(({ reach }) => reach === 'any');
    const maker =
      unknown.find((it) => isUnder(it) && (isOnlyCause || !it.suspected)) ??
      (isOnlyCause ? unknown[0] : undefined);
    if (named !== undefined && named.keys.length < MAX_EXAMPLES && !named.keys.includes(key)) {
      const example = key.slice(0, EXAMPLE_LENGTH);
      state = {
        ...state,
        scripts: state.scripts.map((it) => (it === named ? { ...it, keys: [...it.keys, example] } : it)),
      };
    } else if (named === undefined && maker !== undefined && !shardKeys.matchesRule(key)) {
      const { script, declared, until } = maker;
      const use = {
        reach: 'prefix',
        bucket,
        script,
        key,
        creates: true,
        suspected: false,
        pinned: true,
      } as const;
      state = withUse(state, { ...use, declared: declared === null ? [] : [declared] }, until);
    }
  }
  return state;
}

/** Returns whether the keep-together rules now join all the keys that the record describes. */
export function isJoined(
  { declared, keys, prefix, reach }: ScriptRecord,
  shardKeys: ShardKeyFinder,
): boolean {
  if (prefix === '' || !shardKeys.matchesRule(prefix)) return false;
  // The record's first key comes from the same call as its declared key.
  const [key] = keys;
  return (
    reach === 'any' ||
    declared === null ||
    key === undefined ||
    shardKeys.ofText(key) === shardKeys.ofText(declared)
  );
}
