/** Finds the keep-together rule that would join some keys. Texts have one character for each byte. */

const LONGEST_RULE = 200;
/** A number, or a long run of hexadecimal digits such as a UUID. */
const ID = /^(\d+|(?=.*\d)[\da-f-]{8,})$/i;

function commonPrefix(keys: readonly string[]): string {
  const first = (keys[0] ?? '').slice(0, LONGEST_RULE).split('*', 1)[0] as string;
  let length = first.length;
  for (const key of keys) while (!key.startsWith(first.slice(0, length))) length--;
  return first.slice(0, length);
}

/** Makes a rule for one user or queue serve all of them. The first segment names the application, and stays. */
function withoutIds(prefix: string): string {
  return prefix
    .replace(/\{[^}]+\}/, '{*}')
    .split(':')
    .map((segment, i) => (i > 0 && ID.test(segment) ? '*' : segment))
    .join(':');
}

/** Undefined when the keys have no prefix in common. */
export function suggestRule(keys: readonly string[]): string | undefined {
  const common = commonPrefix(keys);
  const others = keys.filter((key) => key !== common);
  const segmentStart = common.lastIndexOf(':') + 1;
  // `cart:7` and `cart:7:total` differ only after the whole of the shorter key.
  const extendsOneKey =
    segmentStart < common.length && others.length > 0 && others.every((key) => key[common.length] === ':');
  if (extendsOneKey) {
    const stem = segmentStart > 0 ? common.slice(0, segmentStart) : common.replace(/\d.*/s, '');
    return `${withoutIds(stem)}*`;
  }
  const prefix = common.slice(0, segmentStart) || /^.+?[/._|#-]/s.exec(common)?.[0];
  return prefix === undefined ? undefined : withoutIds(prefix);
}

/** A rule that matches this key and others of its kind. It is empty, and matches all, for a key such as `17`. */
export function familyOf(key: string): string {
  return suggestRule([key]) ?? commonPrefix([key]).replace(/\d.*/s, '');
}

/** The widest rule short of all keys that covers this one. */
export const firstSegmentOf = (rule: string): string => /^[^:]*:/.exec(rule)?.[0] ?? rule.slice(0, 1);
