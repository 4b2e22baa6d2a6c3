/**
 * Reads what the locator records about its own health, for `status`, `check`, the status page and the
 * metrics. Keys and rules are latin1 strings.
 */
import type { Redis } from 'ioredis';
import { infoField } from '../common/info.js';
import type { ShardKeyRule } from '../common/options.js';
import { type CrossBucketCount, parseCrossBucketCounts } from '../moves/cross-bucket-counts.js';
import type { Fork } from '../repair/copies.js';
import { type RepairProgress, scopeOf } from '../repair/repair-pass.js';
import type { LocatorLayout } from '../routing/locator/layout.js';
import { Doubts } from '../routing/locator/state/doubts.js';
import {
  type DoubtCause,
  type ProxyDescription,
  parseState,
  type ScriptRecord,
  type State,
} from '../routing/locator/state/state.js';
import { ShardKeyFinder } from '../routing/shard-key.js';

/** A prefix counts as frequent, and so as worth a keep-together rule, once this many commands have caused a move. */
export const FREQUENT_COMMANDS = 10;

/** The causes that are reported. `unrecorded-tags` is left out, because it puts no lookup in doubt. */
export type ReportedCause = Exclude<DoubtCause, 'unrecorded-tags'>;

/**
 * What ends a doubt: a repair, an operator's decision, or the end of its cause, which is a script or an older proxy.
 */
export type DoubtEnding = 'repair' | 'operator' | 'cause';

export const DOUBT_ENDINGS: Readonly<Record<ReportedCause, DoubtEnding>> = {
  'first-start': 'repair',
  'locator-loss': 'repair',
  'bucket-changed': 'repair',
  sample: 'repair',
  adopt: 'repair',
  'rule-changed': 'repair',
  'unlisted-master': 'operator',
  fork: 'operator',
  'older-proxy': 'cause',
  script: 'cause',
};

export interface DoubtReport {
  readonly cause: ReportedCause;
  readonly reason: string;
  /** Null when the doubt concerns every bucket, or every key. */
  readonly bucket: string | null;
  readonly prefix: string | null;
  readonly endsWith: DoubtEnding;
}

export interface RepairReport {
  /** The proxy that runs the repair. If the proxy is not registered, only `id` is known. */
  readonly proxy: { readonly id: string } & Partial<Pick<ProxyDescription, 'host' | 'address' | 'pid'>>;
  readonly causes: readonly ReportedCause[];
  /** In milliseconds since 1970. */
  readonly startedAt: number;
  /** The bucket that is being scanned. */
  readonly bucket: string | null;
  readonly scanned: number;
  readonly total: number;
  readonly mended: number;
}

/** A total count, and some or all of the counted items. */
export interface Listing<T> {
  readonly count: number;
  readonly listed: readonly T[];
}

export interface LocatorReport {
  /** Null until a proxy has recorded the deployment's state. */
  readonly keyRule: string | null;
  readonly doubts: readonly DoubtReport[];
  readonly evicting: boolean;
  /** Whether the locator's `maxmemory` and `maxmemory-policy` let it evict locations. */
  readonly mayEvict: boolean;
  readonly repair: RepairReport | null;
  readonly forks: Listing<Fork>;
  readonly rules: Listing<string>;
  /** The script records, with the merely suspected ones last. */
  readonly scripts: Listing<ScriptRecord>;
  /** The prefixes that caused moves, most frequent first, without the prefixes that a rule now covers. */
  readonly crossBucket: Listing<CrossBucketCount>;
}

export interface LocatorReading {
  readonly state: State | undefined;
  readonly report: LocatorReport;
}

const whole = <T>(listed: readonly T[]): Listing<T> => ({ count: listed.length, listed });

const isReported = (cause: DoubtCause): cause is ReportedCause => Object.hasOwn(DOUBT_ENDINGS, cause);

/** Returns a finder that derives shard keys as the deployment's proxies do. */
export function shardKeyFinderOf({ keyRule, prefixes }: State): ShardKeyFinder {
  const space = keyRule.indexOf(' ');
  const finder = new ShardKeyFinder(keyRule.slice(0, space) as ShardKeyRule, keyRule.slice(space + 1));
  return finder.withPrefixes(prefixes);
}

export function doubtsOf(state: State | undefined): DoubtReport[] {
  return new Doubts(state).all.flatMap(({ cause, reason, bucket = null, prefix = null }) =>
    isReported(cause) ? [{ cause, reason, bucket, prefix, endsWith: DOUBT_ENDINGS[cause] }] : [],
  );
}

/**
 * Returns whether the rules now keep these keys together. The examples are only the first keys of a command,
 * so a rule must also match the prefix of all its keys.
 */
function isCovered({ prefix, rule, keys }: CrossBucketCount, shardKeys: ShardKeyFinder): boolean {
  const starts = rule === null ? prefix.split(' ') : [rule];
  return (
    starts.every((start) => shardKeys.matchesRule(start)) &&
    new Set(keys.map((key) => shardKeys.ofText(key))).size === 1
  );
}

/**
 * Parses the stored progress of a pass, unless it is stale. An interrupted pass leaves its progress behind,
 * which is stale once any of its doubts has ended or been replaced.
 */
function currentProgress(json: string, state: State, now: number): RepairProgress | undefined {
  const progress = JSON.parse(json) as RepairProgress;
  if (progress.format !== 1 || state.phase !== 'serving') return undefined;
  const current = new Set(scopeOf(state, [], now).doubts.map(({ id }) => id));
  return progress.scope.doubts.every(({ id }) => current.has(id)) ? progress : undefined;
}

async function describeRepair(
  redis: Redis,
  layout: LocatorLayout,
  maintainer: string,
  { scope, startedAt, current, scanned, total, mended }: RepairProgress,
): Promise<RepairReport> {
  const json = await redis.hget(layout.own('proxies'), maintainer);
  const { host, address, pid } = JSON.parse(json ?? '{}') as ProxyDescription;
  return {
    proxy: { id: maintainer, host, address, pid },
    causes: [...new Set(scope.doubts.map(({ cause }) => cause))].filter(isReported),
    startedAt,
    bucket: current?.bucket ?? null,
    scanned,
    total,
    mended,
  };
}

async function readForks(redis: Redis, layout: LocatorLayout, limit: number): Promise<Listing<Fork>> {
  const count = await redis.hlen(layout.own('forks'));
  const forks = new Map<string, Fork>();
  let cursor = '0';
  while (forks.size < Math.min(count, limit)) {
    const [next, fields] = await redis.hscan(layout.own('forks'), cursor, 'COUNT', 100);
    for (const fork of fields.filter((_, i) => i % 2 === 1).map((json) => JSON.parse(json) as Fork))
      forks.set(fork.key, fork);
    cursor = next;
    if (cursor === '0') break;
  }
  const sorted = [...forks.values()].sort(
    (a, b) => Number(a.isSettled) - Number(b.isSettled) || a.key.localeCompare(b.key),
  );
  return { count: Math.max(count, forks.size), listed: sorted.slice(0, limit) };
}

/** Reads the report over `redis`, a connection to the locator's master. It writes nothing. */
export async function readLocator(
  redis: Redis,
  layout: LocatorLayout,
  maxForks: number = Number.POSITIVE_INFINITY,
): Promise<LocatorReading> {
  const [[stateJson, repairJson, maintainer], [seconds, micros], memory, counts, forks] = await Promise.all([
    redis.mget(layout.own('state'), layout.own('repair'), layout.own('maintainer')),
    redis.time(),
    redis.info('memory'),
    // HGETALL could lose entries: the field names are binary, and two of them may decode to the same text.
    redis.hvals(layout.own('cross-bucket')),
    readForks(redis, layout, maxForks),
  ]);
  const now = Number(seconds) * 1000 + Math.floor(Number(micros) / 1000);
  const state = stateJson ? parseState(stateJson) : undefined;
  const shardKeys = state && shardKeyFinderOf(state);
  const progress = state && repairJson ? currentProgress(repairJson, state, now) : undefined;
  const report: LocatorReport = {
    keyRule: state?.keyRule ?? null,
    doubts: doubtsOf(state),
    evicting: state?.phase === 'evicting',
    mayEvict:
      Number(infoField(memory, 'maxmemory')) > 0 &&
      infoField(memory, 'maxmemory_policy')?.startsWith('allkeys') === true,
    repair: progress && maintainer ? await describeRepair(redis, layout, maintainer, progress) : null,
    forks,
    rules: whole(state?.prefixes ?? []),
    scripts: whole((state?.scripts ?? []).toSorted((a, b) => Number(a.suspected) - Number(b.suspected))),
    crossBucket: whole(
      parseCrossBucketCounts(Object.fromEntries(counts.entries()), now).filter(
        (count) => shardKeys === undefined || !isCovered(count, shardKeys),
      ),
    ),
  };
  return { state, report };
}
