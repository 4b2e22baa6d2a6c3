/** Adds explanations and remedies to the locator's report, and makes its keys printable, for text and JSON output. */

import { keyText } from '../common/key-text.js';
import { quote } from '../common/quote.js';
import type { CrossBucketCount } from '../moves/cross-bucket-counts.js';
import type { Fork } from '../repair/copies.js';
import {
  type Advice,
  addRuleCommand,
  describeRecord,
  quoteKey,
} from '../routing/locator/state/script-advice.js';
import type { ScriptRecord } from '../routing/locator/state/state.js';
import { FREQUENT_COMMANDS, type Listing, type LocatorReport, type RepairReport } from './locator-report.js';

export type ScriptStatus = Advice &
  Pick<ScriptRecord, 'script' | 'reach' | 'prefix' | 'rule' | 'declared' | 'keys' | 'suspected'> & {
    readonly bucket: string | null;
  };

export type CrossBucketStatus = Advice & CrossBucketCount & { readonly frequent: boolean };

export interface LocatorStatus extends Omit<LocatorReport, 'forks' | 'scripts' | 'crossBucket'> {
  readonly inDoubt: boolean;
  readonly forks: Listing<Fork & Advice>;
  readonly scripts: Listing<ScriptStatus>;
  readonly crossBucket: Listing<CrossBucketStatus>;
}

export const EVICTING: Advice = {
  problem: 'is evicting entries, so new keys are refused and every lookup asks the buckets',
  remedy: 'Run CONFIG SET maxmemory-policy noeviction on its servers, and raise maxmemory',
};

const counted = (count: number): string => count.toLocaleString('en-US');
const textOrNull = (key: string | null): string | null => (key === null ? null : keyText(key));

export function describeRepair({ proxy, scanned, total, mended }: RepairReport): string {
  const who = proxy.address === undefined ? proxy.id : `${proxy.address} on ${proxy.host}`;
  const percent = total > 0 ? Math.floor((100 * scanned) / total) : 0;
  return `${who} has scanned ${counted(scanned)} of ${counted(total)} keys (${percent}%), and mended ${counted(mended)}`;
}

function forkStatus(fork: Fork): Fork & Advice {
  const { key, db, located, other, isSettled } = fork;
  const effect = isSettled ? `clients see the copy in ${quote(located)}` : 'commands on it get an error';
  return {
    ...fork,
    key: keyText(key),
    problem: `${quoteKey(key)} of database ${db} is in both ${quote(located)} and ${quote(other)}; ${effect}`,
    remedy: 'Compare the copies, and run "keyferry adopt --prefer BUCKET" to keep those of that bucket',
  };
}

function scriptStatus(record: ScriptRecord): ScriptStatus {
  const { script, reach, bucket, prefix, rule, declared, keys, suspected } = record;
  return {
    script: keyText(script),
    reach,
    bucket: bucket || null,
    prefix: keyText(prefix),
    rule: textOrNull(rule),
    declared: textOrNull(declared),
    keys: keys.map(keyText),
    suspected,
    ...describeRecord(record),
  };
}

function crossBucketStatus({ prefix, rule, keys, commands, at }: CrossBucketCount): CrossBucketStatus {
  const times = commands === 1 ? '1 command' : `${counted(commands)} commands`;
  return {
    prefix: keyText(prefix),
    rule: textOrNull(rule),
    keys: keys.map(keyText),
    commands,
    at,
    frequent: commands >= FREQUENT_COMMANDS,
    problem: `keys such as ${keys.map(quoteKey).join(', ')} had to be brought together for ${times}`,
    remedy:
      rule === null
        ? 'No keep-together rule can join these keys. Give them one {tag}'
        : `Run "${addRuleCommand(rule)}"`,
  };
}

const each = <T, U>({ count, listed }: Listing<T>, change: (item: T) => U): Listing<U> => ({
  count,
  listed: listed.map(change),
});

export function locatorStatus(report: LocatorReport): LocatorStatus {
  return {
    inDoubt: report.doubts.length > 0,
    ...report,
    doubts: report.doubts.map((doubt) => ({ ...doubt, prefix: textOrNull(doubt.prefix) })),
    forks: each(report.forks, forkStatus),
    rules: each(report.rules, keyText),
    scripts: each(report.scripts, scriptStatus),
    crossBucket: each(report.crossBucket, crossBucketStatus),
  };
}
