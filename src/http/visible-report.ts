/**
 * Removes from the locator's report the key names that a viewer may not read. A prefix or a rule counts as a key name.
 */

import type { DoubtReport, Listing, LocatorReport, ReportedCause } from '../admin/locator-report.js';
import type { CrossBucketCount } from '../moves/cross-bucket-counts.js';
import type { Fork } from '../repair/copies.js';
import type { ScriptRecord } from '../routing/locator/state/state.js';

/** The most entries shown of each list, because Redis is asked about every name in them at every poll. */
export const MAX_LISTED = 10;

/** Replacements for the reasons that can name a key, a rule or a function. */
const NAMELESS_REASONS: Readonly<Partial<Record<ReportedCause, string>>> = {
  sample: 'a sample found a key in a bucket with no location that led there',
  fork: 'a key is in two buckets',
  'rule-changed': 'a rule that cuts keys was changed',
  script: 'a script may create keys that it does not declare',
};

const present = (...names: (string | null)[]): string[] => names.filter((name) => name !== null);

const namesOfFork = ({ key }: Fork): string[] => [key];
const namesOfScript = ({ declared, keys, prefix }: ScriptRecord): string[] => {
  const names = present(declared, ...keys);
  return names.length > 0 ? names : [prefix];
};
// When the keys have no common prefix, `prefix` lists several prefixes. These are checked too, because they
// may belong to keys that are not among the examples.
const namesOfCount = ({ keys, prefix, rule }: CrossBucketCount): string[] =>
  rule === null ? [...keys, ...prefix.split(' ')] : [...keys];

/** Returns every name that `visibleReport` looks up in `readable`. */
export function namesIn({ doubts, forks, rules, scripts, crossBucket }: LocatorReport): string[] {
  return [
    ...present(...doubts.map(({ prefix }) => prefix)),
    ...rules.listed,
    ...forks.listed.slice(0, MAX_LISTED).flatMap(namesOfFork),
    ...scripts.listed.slice(0, MAX_LISTED).flatMap(namesOfScript),
    ...crossBucket.listed.slice(0, MAX_LISTED).flatMap(namesOfCount),
  ];
}

/** Returns the report with only the `readable` names. The counts still include the hidden entries. */
export function visibleReport(report: LocatorReport, readable: ReadonlySet<string>): LocatorReport {
  const visible = <T>({ count, listed }: Listing<T>, namesOf: (item: T) => string[]): Listing<T> => ({
    count,
    listed: listed.slice(0, MAX_LISTED).filter((item) => namesOf(item).every((name) => readable.has(name))),
  });
  // A doubt from a sample names its key only in the text of its reason. Redis cannot be asked about that key,
  // so the reason is always replaced.
  const visibleDoubt = (doubt: DoubtReport): DoubtReport =>
    doubt.prefix !== null && readable.has(doubt.prefix)
      ? doubt
      : { ...doubt, prefix: null, reason: NAMELESS_REASONS[doubt.cause] ?? doubt.reason };
  return {
    ...report,
    doubts: report.doubts.map(visibleDoubt),
    forks: visible(report.forks, namesOfFork),
    rules: { ...report.rules, listed: report.rules.listed.filter((rule) => readable.has(rule)) },
    scripts: visible(report.scripts, namesOfScript),
    crossBucket: visible(report.crossBucket, namesOfCount),
  };
}
