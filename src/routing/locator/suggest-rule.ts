/** Suggests a keep-together rule that would give some keys one shard key. Keys and rules are latin1 strings. */

const MAX_RULE_BYTES = 200;
/** A number, or a long run of hexadecimal digits such as a UUID. */
const ID = /^(\d+|(?=.*\d)[\da-f-]{8,})$/i;

function commonPrefix(keys: readonly string[]): string {
  const first = (keys[0] ?? '').slice(0, MAX_RULE_BYTES).split('*', 1)[0] as string;
  let length = first.length;
  for (const key of keys) while (!key.startsWith(first.slice(0, length))) length--;
  return first.slice(0, length);
}

/**
 * Replaces IDs with `*`, so that the rule covers every user or queue. The first segment, the application's name, stays.
 */
function withoutIds(prefix: string): string {
  return prefix
    .replace(/\{[^}]+\}/, '{*}')
    .split(':')
    .map((segment, i) => (i > 0 && ID.test(segment) ? '*' : segment))
    .join(':');
}

/** Returns a rule that matches all the keys, or undefined when they have no prefix in common. */
export function suggestRule(keys: readonly string[]): string | undefined {
  const common = commonPrefix(keys);
  const others = keys.filter((key) => key !== common);
  const segmentStart = common.lastIndexOf(':') + 1;
  // One key may be a prefix of the others, as `cart:7` is of `cart:7:total`.
  const extendsOneKey =
    segmentStart < common.length && others.length > 0 && others.every((key) => key[common.length] === ':');
  if (extendsOneKey) {
    const stem = segmentStart > 0 ? common.slice(0, segmentStart) : common.replace(/\d.*/s, '');
    return `${withoutIds(stem)}*`;
  }
  const prefix = common.slice(0, segmentStart) || /^.+?[/._|#-]/s.exec(common)?.[0];
  return prefix === undefined ? undefined : withoutIds(prefix);
}

/** Returns a rule that matches this key and similar keys. For a key such as `17` it is empty, and matches every key. */
export function ruleForSimilarKeys(key: string): string {
  return suggestRule([key]) ?? commonPrefix([key]).replace(/\d.*/s, '');
}

/** Returns the widest rule that covers the given rule without matching every key. */
export const firstSegmentOf = (rule: string): string => /^[^:]*:/.exec(rule)?.[0] ?? rule.slice(0, 1);
