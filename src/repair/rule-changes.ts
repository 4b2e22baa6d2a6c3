/** Changes the keep-together rules, for all proxies at the same moment. */

import { bytesOf } from '../common/bytes.js';
import { OperatorError } from '../common/errors.js';
import { quote } from '../common/quote.js';
import type { Deployment } from '../moves/deployment.js';
import type { Mover } from '../moves/mover.js';
import { readProxies } from '../moves/proxies.js';
import { isOlderProxy, type State, withDoubt } from '../routing/locator/state/state.js';
import { isJoined } from '../script-keys/records.js';

/** The number of rules is limited, because each rule adds a comparison for the keys that start like it. */
const MAX_RULES = 100;

/** Throws if a registered proxy cannot follow keep-together rules. With `aliveOnly`, silent proxies are ignored. */
export async function refuseOlderProxies(deployment: Deployment, aliveOnly: boolean): Promise<void> {
  const older = (await readProxies(deployment)).filter(
    (proxy) => isOlderProxy(proxy) && (proxy.alive || !aliveOnly),
  );
  if (older.length === 0) return;
  const listed = older.map(({ address, host }) => `${address} on ${host}`).join(', ');
  throw new OperatorError(
    `no keep-together rule can be added while a proxy of an earlier release is running: ${listed}. Upgrade it first`,
  );
}

/** Returns the rules after a change. Throws if there would be too many. */
export function rulesAfter(
  rules: readonly string[],
  added: readonly string[],
  removed: readonly string[],
): string[] {
  const after = [...new Set([...rules, ...added])].filter((rule) => !removed.includes(rule));
  if (after.length > MAX_RULES)
    throw new OperatorError(`there can be at most ${MAX_RULES} keep-together rules; a * can stand for many`);
  return after;
}

/**
 * Adds and removes keep-together rules while every proxy holds its commands. The keys concerned are in doubt
 * from then on, so they are found wherever they are, until a repair has brought each to its new location.
 */
export async function changePrefixes(
  mover: Mover,
  added: readonly string[],
  removed: readonly string[],
): Promise<void> {
  const { deployment } = mover;
  const change = (before: State): State => {
    const prefixes = rulesAfter(before.prefixes, added, removed);
    const changed = [...added, ...removed].filter(
      (rule) => prefixes.includes(rule) !== before.prefixes.includes(rule),
    );
    if (changed.length === 0) return before;
    const finder = deployment.shardKeys.withPrefixes(prefixes);
    // A script's record is dropped once a rule joins its keys. The rule's own doubt covers the keys that the
    // script has already created.
    const scripts = before.scripts.filter((record) => !isJoined(record, finder));
    const needed = new Map(before.neededPrefixes.filter(([rule]) => prefixes.includes(rule)));
    for (const { prefix, reach, script } of before.scripts.filter((record) => !scripts.includes(record))) {
      const rule = finder.prefixes.find((it) => it.matches(prefix));
      if (rule !== undefined && reach !== 'named') needed.set(rule.text, script);
    }
    const prefixesInUse = before.prefixesInUse || added.length > 0;
    return changed.reduce<State>(
      (state, prefix) => {
        const reason = `the keep-together rule ${quote(bytesOf(prefix))} was ${prefixes.includes(prefix) ? 'added' : 'removed'}`;
        return withDoubt(state, { cause: 'rule-changed', prefix, reason });
      },
      {
        ...before,
        prefixes,
        neededPrefixes: [...needed],
        prefixesInUse,
        scripts,
        rulesAt: Math.round(deployment.state.now),
      },
    );
  };
  if (added.length > 0) await refuseOlderProxies(deployment, true);
  await mover.withRetries(() =>
    mover.pause('all', async () => {
      if (added.length > 0) await refuseOlderProxies(deployment, false);
      await deployment.state.update(change);
      await mover.connections.waitForReplicas(deployment.locator.server);
    }),
  );
}
