/** Turns the locator's report into findings: doubts, eviction, forks, and keys that belong together. */
import type { DoubtReport } from '../../admin/locator-report.js';
import { describeRepair, EVICTING, type LocatorStatus } from '../../admin/locator-status.js';
import type { Findings } from './finding.js';

const reasonsOf = (doubts: readonly DoubtReport[]): string =>
  [...new Set(doubts.map(({ reason }) => reason))].join('; ');

/** Reports the locator's doubts. Doubts that forks and scripts cause are reported with their keys instead. */
function checkDoubts(findings: Findings, name: string, { doubts, repair, evicting }: LocatorStatus): void {
  const repairable = doubts.filter(({ endsWith }) => endsWith === 'repair');
  if (evicting) {
    findings.add('error', 'locator-evicting', name, EVICTING.problem, `${EVICTING.remedy}.`);
  } else if (repairable.length > 0) {
    findings.add(
      'warning',
      'locator-in-doubt',
      name,
      `is in doubt, so lookups ask the buckets too: ${reasonsOf(repairable)}`,
      repair === null
        ? 'No repair is running now. A running proxy starts one by itself, and its log says what stops it; "keyferry adopt" runs one too.'
        : `Wait for the repair: ${describeRepair(repair)}.`,
    );
  }
  for (const { bucket, reason } of doubts.filter(({ cause }) => cause === 'unlisted-master')) {
    const remedy = 'Run one of the two. Until then, commands on the keys that it holds get an error.';
    findings.add('warning', 'unlisted-master', bucket ?? name, reason, remedy);
  }
  const older = doubts.filter(({ cause }) => cause === 'older-proxy');
  if (older.length > 0) {
    findings.add(
      'note',
      'older-proxy-doubt',
      name,
      `keys with no location are looked for in the buckets too: ${reasonsOf(older)}`,
      'This ends by itself once every proxy has been upgraded.',
    );
  }
}

export function checkLocatorHealth(findings: Findings, name: string, status: LocatorStatus): void {
  const { forks, scripts, crossBucket } = status;
  checkDoubts(findings, name, status);

  const [fork] = forks.listed;
  if (fork !== undefined) {
    const more = forks.count > 1 ? `. "keyferry status --json" lists all ${forks.count} such keys` : '';
    const severity = forks.listed.every(({ isSettled }) => isSettled) ? 'warning' : 'error';
    findings.add(severity, 'forked-keys', 'buckets', `${fork.problem}${more}`, `${fork.remedy}.`);
  }
  for (const { prefix, bucket, suspected, problem, remedy } of scripts.listed) {
    const subject = `prefix '${prefix}'${bucket === null ? '' : ` in ${bucket}`}`;
    findings.add(suspected ? 'note' : 'warning', 'undeclared-keys', subject, problem, `${remedy}.`);
  }
  for (const { prefix, problem, remedy } of crossBucket.listed.filter(({ frequent }) => frequent))
    findings.add('warning', 'cross-bucket-moves', `prefix '${prefix}'`, problem, `${remedy}.`);
}
