/** The operator's commands that change how shard keys are derived from keys. Rules are latin1 strings. */

import { bytesOf } from '../common/bytes.js';
import { OperatorError } from '../common/errors.js';
import { quote } from '../common/quote.js';
import { measure, totalOf } from '../moves/bucket-scripts.js';
import type { Deployment } from '../moves/deployment.js';
import { readProxies } from '../moves/proxies.js';
import { scanNames } from '../moves/scan.js';
import { resetProxyCaches } from '../repair/cache-reset.js';
import { adoptKeys } from '../repair/copies.js';
import { changePrefixes, refuseOlderProxies, rulesAfter } from '../repair/rule-changes.js';
import { LIBRARY_RULES } from '../routing/locator/library-rules.js';
import { keyRuleIn, withDoubt } from '../routing/locator/state/state.js';
import { PrefixRule } from '../routing/prefix-rule.js';
import type { Bucket } from '../topology/bucket.js';
import { type AdoptResult, repairNow } from './adopt.js';
import { Job, type JobOptions } from './job.js';

const SCAN_COUNT = 1000;

export interface RuleStatus {
  readonly prefix: string;
  /** The bucket that holds the rule's keys. Null for a rule with a `*`, and for a rule that no key has used. */
  readonly bucket: string | null;
  /** For a rule that a new deployment starts with, the libraries that need the rule. */
  readonly libraries: string | null;
}

export interface RuleChange extends AdoptResult {
  readonly prefix: string;
  /** False if the rule to add already existed, or the rule to remove did not. */
  readonly changed: boolean;
}

export async function listRules({ state, locator }: Deployment): Promise<RuleStatus[]> {
  const prefixes = state.current?.prefixes ?? [];
  const homes = await locator.read(prefixes);
  return prefixes.map((prefix, i) => ({
    prefix: bytesOf(prefix).toString(),
    bucket: prefix.includes('*') ? null : (homes[i] ?? null),
    libraries: LIBRARY_RULES.find((rule) => rule.prefix === prefix)?.libraries ?? null,
  }));
}

/**
 * Returns the open bucket that holds the most bytes of the keys which a rule without `*` will join. Locating
 * the rule there moves the least data.
 */
async function fullestBucket(job: Job, prefix: string): Promise<Bucket | undefined> {
  const { mover, deployment } = job;
  const finder = deployment.shardKeys.withPrefixes([
    ...deployment.shardKeys.prefixes.map(({ text }) => text),
    prefix,
  ]);
  let [fullest, maxBytes]: [Bucket | undefined, number] = [undefined, 0];
  for (const bucket of deployment.registry.buckets.filter((it) => !deployment.registry.isClosed(it))) {
    const bytes = await mover.withRetries(async () => {
      await mover.connections.connect(bucket);
      return mover.connections.run(bucket, async (redis) => {
        let sum = 0;
        for await (const { db, names } of scanNames(redis, bytesOf(new PrefixRule(prefix).glob), SCAN_COUNT))
          sum += totalOf(
            await measure(
              redis,
              names.filter((name) => finder.ofText(name) === prefix),
              db,
            ),
          ).bytes;
        return sum;
      });
    });
    if (bytes > maxBytes) [fullest, maxBytes] = [bucket, bytes];
  }
  return fullest;
}

/** Adds or removes a keep-together rule, and brings the existing keys to their new locations. */
export function changeRule(
  deployment: Deployment,
  action: 'add' | 'remove',
  prefix: string,
  options: JobOptions,
): Promise<RuleChange> {
  return Job.run(deployment, `keep-together ${action} ${quote(bytesOf(prefix))}`, options, async (job) => {
    const { state, registry, shardKeys } = deployment;
    const { buckets } = registry;
    if (buckets.length === 0)
      throw new OperatorError('the deployment has no bucket yet; start a proxy with --keep-together instead');
    if (!job.dryRun) await state.create().then(() => resetProxyCaches(job.mover));
    const rules = state.current?.prefixes ?? [];
    const changed = rules.includes(prefix) === (action === 'remove');
    const isUnfinished = state.current?.doubts.some(
      (it) => it.cause === 'rule-changed' && it.prefix === prefix,
    );
    if (action === 'remove' && !changed && !isUnfinished) {
      const listed = rules.map((rule) => quote(bytesOf(rule))).join(', ');
      throw new OperatorError(
        `there is no keep-together rule ${quote(bytesOf(prefix))}. The rules are: ${listed || 'none'}`,
      );
    }

    const [, script] = state.current?.neededPrefixes.find(([rule]) => rule === prefix) ?? [];
    if (action === 'remove' && script !== undefined && !options.ignoreScriptKeys) {
      throw new OperatorError(
        `the script ${quote(bytesOf(script))} builds the names of keys under ${quote(bytesOf(prefix))}, and without the rule ` +
          'it would be parted from them. Pass --ignore-script-keys if it no longer runs, or another rule covers its keys',
      );
    }

    const [added, removed] = action === 'add' ? [[prefix], []] : [[], [prefix]];
    const after = rulesAfter(rules, added, removed);
    if (changed && action === 'add') await refuseOlderProxies(deployment, true);
    if (job.dryRun) {
      shardKeys.setPrefixes(after);
    } else if (changed) {
      const home = action === 'add' && !prefix.includes('*') ? await fullestBucket(job, prefix) : undefined;
      if (home !== undefined) await adoptKeys(deployment, new Map([[prefix, home]]));
      await changePrefixes(job.mover, added, removed);
    }
    const result = await repairNow(job, {
      buckets,
      doubt: { cause: 'rule-changed', prefix, reason: '' },
      settles: ({ cause }) => cause === 'rule-changed',
    });
    return { prefix: bytesOf(prefix).toString(), changed, ...result };
  });
}

export interface KeyRuleChange {
  readonly from: string | null;
  readonly to: string;
  /** The new `locator-prefix`, if it has changed. */
  readonly locatorPrefix?: string;
}

/**
 * Records this command's shard-key rule and `locator-prefix` in the deployment state. The proxies then search
 * the buckets for every key.
 */
export async function setKeyRule(deployment: Deployment, dryRun: boolean): Promise<KeyRuleChange> {
  const { state, shardKeys } = deployment;
  const to = shardKeys.description;
  const others = (await readProxies(deployment)).filter(({ alive, rule }) => alive && keyRuleIn(rule) !== to);
  if (others.length > 0) {
    const listed = others.map(({ address, host, rule }) => `${address} on ${host} has "${keyRuleIn(rule)}"`);
    throw new OperatorError(`stop the proxies that use another shard-key rule first: ${listed.join(', ')}`);
  }
  const recorded = state.current?.keyRule ?? state.facts?.lastRule ?? null;
  const from = recorded === null ? null : keyRuleIn(recorded);
  const { prefix } = deployment.locator.layout;
  const isNewPrefix = state.current !== undefined && state.current.locationPrefix !== prefix;
  if (isNewPrefix && (await readProxies(deployment)).some(({ alive }) => alive))
    throw new OperatorError('stop the proxies that use another locator-prefix first');
  const change = isNewPrefix ? { from, to, locatorPrefix: prefix } : { from, to };
  if (dryRun || (from === to && !isNewPrefix)) return change;

  await state.create();
  // The phase `waiting` fences any frozen proxy before a key is placed by the new rule.
  await state.update((before) =>
    withDoubt(
      {
        ...before,
        keyRule: to,
        locationPrefix: prefix,
        rulesAt: Math.round(state.now),
        phase: before.phase === 'evicting' ? 'evicting' : 'waiting',
      },
      isNewPrefix
        ? { cause: 'locator-loss', reason: `locator-prefix was changed to ${quote(prefix)}` }
        : { cause: 'rule-changed', reason: `the shard-key rule was changed from "${from}" to "${to}"` },
    ),
  );
  await deployment.locator.change(async () => {});
  return change;
}
