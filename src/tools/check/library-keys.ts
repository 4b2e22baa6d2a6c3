/** Looks for keys of well-known libraries that need a keep-together rule which the deployment lacks. */
import type { Redis } from 'ioredis';
import { bytesOf } from '../../common/bytes.js';
import { escapeGlob } from '../../common/glob.js';
import { scanNames } from '../../moves/scan.js';
import { LIBRARY_RULES } from '../../routing/locator/library-rules.js';
import { addRuleCommand, quoteKey } from '../../routing/locator/state/script-advice.js';
import { PrefixRule } from '../../routing/prefix-rule.js';
import type { ShardKeyFinder } from '../../routing/shard-key.js';
import type { CheckRun } from './check-run.js';
import type { ReplicationGroup } from './node.js';

const SCAN_COUNT = 1000;
/** The limit on SCAN pages for each bucket. A bucket with more keys is searched only in part. */
const MAX_PAGES = 100;

/**
 * Returns one SCAN pattern that matches the keys of all the rules, so that one scan is enough. It matches
 * some other keys too.
 */
function patternFor(rules: readonly PrefixRule[]): Buffer {
  const length = Math.min(...rules.map(({ head }) => head.length));
  const choices = Array.from({ length }, (_, i) => rules.map(({ head }) => head[i]).join(''));
  return bytesOf(`${choices.map((it) => `[${escapeGlob(it).replace(/[-^]/g, '\\$&')}]`).join('')}*`);
}

/**
 * Scans a bucket, and reports each library that lacks its rule. `shardKeys` has the rules of the deployment
 * and of the settings.
 */
export async function suggestLibraryRules(
  checkRun: CheckRun,
  shardKeys: ShardKeyFinder,
  { master }: ReplicationGroup,
): Promise<void> {
  let lacking = LIBRARY_RULES.filter(({ prefix }) => !shardKeys.matchesRule(prefix)).map(
    ({ prefix, libraries }) => ({ rule: new PrefixRule(prefix), libraries }),
  );
  if (lacking.length === 0) return;
  const pattern = patternFor(lacking.map(({ rule }) => rule));
  const deadline = performance.now() + checkRun.options.timeoutMs / 2;

  const search = async (redis: Redis): Promise<void> => {
    let pages = 0;
    for await (const { names } of scanNames(redis, pattern, SCAN_COUNT)) {
      // A key that has a tag or matches another rule is already kept with its related keys.
      const ungrouped = names.filter((name) => !shardKeys.isGrouped(name));
      for (const found of lacking) {
        const { rule, libraries } = found;
        const key = ungrouped.find((name) => rule.matches(name));
        if (key === undefined) continue;
        lacking = lacking.filter((it) => it !== found);
        checkRun.findings.add(
          'warning',
          'library-rule',
          `prefix '${rule.text}'`,
          `keys such as ${quoteKey(key)} look like those of ${libraries}, whose scripts need them in one bucket, and no rule keeps them together`,
          `Run "${addRuleCommand(rule.text)}". All these keys then live in one bucket.`,
        );
      }
      if (lacking.length === 0 || ++pages === MAX_PAGES || performance.now() > deadline) return;
    }
  };
  // A bucket that cannot be asked, or a user who may not scan it, has been reported already.
  await checkRun.ask('redis', master, (client) => client.run(search));
}
