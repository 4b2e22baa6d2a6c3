/** The part of `keyferry status` about the locator's health and the keys that belong together. */
import type { DoubtEnding, DoubtReport, Listing } from '../../admin/locator-report.js';
import { describeRepair, EVICTING, type LocatorStatus } from '../../admin/locator-status.js';
import type { Advice } from '../../routing/locator/state/script-advice.js';
import { formatCount } from '../progress.js';

/** The most entries printed of each list. `--json` has them all. */
const MAX_SHOWN_ENTRIES = 10;

const ENDINGS: Readonly<Record<DoubtEnding, string>> = {
  repair: 'until it is repaired',
  operator: 'until an operator decides',
  cause: 'this can last, and no repair is stuck',
};

function section<T>(title: string, { count, listed }: Listing<T>, linesOf: (item: T) => string[]): string[] {
  if (count === 0) return [];
  const shown = listed.slice(0, MAX_SHOWN_ENTRIES);
  const rest = count > shown.length ? [`and ${formatCount(count - shown.length)} more; see --json`] : [];
  return [title, ...[...shown.flatMap(linesOf), ...rest].map((line) => `  ${line}`)];
}

const withRemedy = ({ problem, remedy }: Advice): string[] => [problem, `  ${remedy}.`];

function describeDoubt({ cause, reason, bucket, endsWith }: DoubtReport): string[] {
  const where = bucket === null || reason.includes(bucket) ? '' : `, in ${bucket}`;
  return [`${cause}: ${reason}${where} (${ENDINGS[endsWith]})`];
}

function healthLines({ evicting, mayEvict, doubts, repair, forks }: LocatorStatus): string[] {
  const lines: string[] = [];
  if (evicting) lines.push(`The locator ${EVICTING.problem}.`, `  ${EVICTING.remedy}.`);
  else if (mayEvict)
    lines.push('The locator will evict entries when it is full. Set its maxmemory-policy to noeviction.');

  if (doubts.length === 0) lines.push('The locator is not in doubt.');
  const title = 'The locator is in doubt, so lookups ask the buckets too:';
  lines.push(...section(title, { count: doubts.length, listed: doubts }, describeDoubt));

  if (repair !== null) lines.push(`A repair is running: ${describeRepair(repair)}.`);
  else if (doubts.some(({ endsWith }) => endsWith === 'repair')) lines.push('No repair is running now.');

  lines.push(...section('Keys in two buckets:', forks, ({ problem }) => [problem]));
  if (forks.listed[0] !== undefined) lines.push(`    ${forks.listed[0].remedy}.`);
  return lines;
}

export function describeLocator(status: LocatorStatus): string {
  const { rules, scripts, crossBucket } = status;
  const ruleLines = [
    `Keep-together rules: ${rules.listed.map((rule) => `'${rule}'`).join(', ') || 'none'}`,
    ...section('Keys that scripts do not declare:', scripts, withRemedy),
    ...section('Keys that keep being brought together:', crossBucket, withRemedy),
  ];
  // Control characters are replaced, so that bucket and proxy names from the servers cannot control the terminal.
  return [...healthLines(status), '', ...ruleLines].map((line) => line.replace(/\p{Cc}/gu, ' ')).join('\n');
}
