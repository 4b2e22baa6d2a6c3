/** Logs the changes in the deployment state. */
import type { Logger } from 'pino';
import { scriptId } from '../routing/locator/state/doubts.js';
import { describeRecord } from '../routing/locator/state/script-advice.js';
import type { ScriptRecord, State } from '../routing/locator/state/state.js';

const summaryOf = (record: ScriptRecord): string =>
  `${scriptId(record)} ${record.keys.length} ${record.suspected}`;

export function logChanges(log: Logger, state: State, before: State | undefined): void {
  if (state.phase === 'evicting' && before?.phase !== 'evicting')
    log.error(
      'the locator is evicting entries, so new keys are refused; set its maxmemory-policy to noeviction',
    );
  for (const { id, cause, reason, bucket } of state.doubts) {
    const isKnown = before?.doubts.some(
      (old) => old.id === id || (state.phase === 'evicting' && old.cause === cause),
    );
    if (isKnown || cause === 'unrecorded-tags') continue;
    const level = cause === 'locator-loss' || cause === 'fork' || cause === 'sample' ? 'warn' : 'info';
    log[cause === 'unlisted-master' ? 'warn' : level](
      { cause, reason, bucket },
      'the locator is in doubt; asking the buckets too',
    );
  }
  if (before !== undefined && before.prefixes.join() !== state.prefixes.join())
    log.info({ rules: state.prefixes }, 'the keep-together rules have changed');
  if (
    state.prefixesInUse &&
    state.doubts.some(
      ({ id, cause }) => cause === 'older-proxy' && !before?.doubts.some((old) => old.id === id),
    )
  )
    log.error(
      { rules: state.prefixes },
      'a proxy of an earlier release has started, and cannot follow the keep-together rules',
    );

  const known = new Set(before?.scripts.map(summaryOf));
  for (const record of state.scripts.filter((it) => !known.has(summaryOf(it)))) {
    const { script, keys, rule, suspected } = record;
    log[suspected ? 'info' : 'warn'](
      { script, keys, rule, ...describeRecord(record) },
      'a script uses keys that it does not declare',
    );
  }
}
