/** Checks that the settings, the running proxies and the locator agree on how keys map to shard keys. */

import type { MultiMode } from '../../common/options.js';
import { addRuleCommand, quoteKey } from '../../routing/locator/state/script-advice.js';
import {
  isOlderProxy,
  keyRuleIn,
  keyRuleMismatch,
  locationPrefixMismatch,
  type ProxyDescription,
  type State,
} from '../../routing/locator/state/state.js';
import type { Findings } from './finding.js';

export interface RuleFacts {
  readonly state: State | undefined;
  /** The proxies that are alive. */
  readonly live: readonly ProxyDescription[];
  /** The shard-key rule of the proxy that registered last. */
  readonly lastRule: string | null;
}

const nameOf = ({ address, host }: ProxyDescription): string => `${address} on ${host}`;

function addRefusal(findings: Findings, { message }: Error): void {
  const end = message.indexOf('. ');
  const problem = `a proxy would refuse to start: ${message.slice(0, end)}`;
  findings.add('error', 'shard-key-rule', 'settings', problem, `${message.slice(end + 2)}.`);
}

export function checkLocationPrefix(findings: Findings, ours: string, { state }: RuleFacts): void {
  if (state !== undefined && state.locationPrefix !== ours)
    addRefusal(findings, locationPrefixMismatch(state.locationPrefix, ours));
}

/** Reports shard-key rules that disagree. `ours` is the rule in the settings. */
export function checkKeyRule(findings: Findings, ours: string, { state, live, lastRule }: RuleFacts): void {
  if (state !== undefined && state.keyRule !== ours)
    addRefusal(findings, keyRuleMismatch(state.keyRule, ours));

  const remedy =
    'Give every proxy the shard-key-rule and shard-key-delimiters that placed the keys. Then run "keyferry adopt" for those written meanwhile.';
  const wanted = state?.keyRule ?? ours;
  if (live.some(({ rule }) => keyRuleIn(rule) !== wanted)) {
    const rules = live.map((proxy) => `${nameOf(proxy)} has "${keyRuleIn(proxy.rule)}"`);
    const whose = state === undefined ? 'these settings have' : 'the deployment has';
    const problem = `one key can get two homes: ${whose} "${wanted}", ${rules.join(', ')}`;
    findings.add('error', 'shard-key-rule', 'proxies', problem, remedy);
  } else if (state === undefined && live.length === 0 && lastRule !== null && keyRuleIn(lastRule) !== ours) {
    const problem = `these settings have "${ours}", and the last proxy that ran had "${keyRuleIn(lastRule)}"`;
    findings.add('error', 'shard-key-rule', 'proxies', problem, remedy);
  }
}

export function checkKeepTogether(findings: Findings, mode: MultiMode, { state, live }: RuleFacts): void {
  const older = live.filter(isOlderProxy).map(nameOf).join(', ');
  if (older !== '' && state?.prefixesInUse) {
    findings.add(
      'error',
      'older-proxy',
      'proxies',
      `a proxy of an earlier release cannot follow the keep-together rules that are in use, so one key can get two homes: ${older}`,
      'Stop it or upgrade it. The other proxies then repair what it has written.',
    );
  }
  for (const rule of mode.keepTogether.filter((it) => !state?.prefixes.includes(it))) {
    findings.add(
      older === '' ? 'note' : 'warning',
      'rule-not-added',
      `keep-together ${quoteKey(rule)}`,
      'is in these settings, and not in the locator yet',
      older === ''
        ? `A proxy with these settings adds it when it starts, and brings the existing keys together. To do that now, run "${addRuleCommand(rule)}".`
        : `It cannot be added while a proxy of an earlier release is running. Upgrade ${older}.`,
    );
  }
}
