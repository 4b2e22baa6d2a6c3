/** Fills a script's templates with the arguments of one call. Keys have one character for each byte. */
import type { ShardKeyFinder } from '../routing/shard-key.js';
import type { Template } from './analyse.js';
import type { Argument, Part } from './lua-values.js';

/** Stands for the parts of a key that are not known. */
export const WILDCARD = '*';
/** Text that is longer than this is taken for a value, not for a key. */
const LONGEST_KEY = 1024;

export interface Arguments {
  readonly KEYS: readonly string[];
  /** Gives undefined past the last, and null for one that is too long to be part of a key. */
  argument(index: number, longest: number): string | null | undefined;
}

export interface KeyPlan {
  /** Undeclared keys whose shard key is known, so that they can be routed. Some have a wildcard outside it. */
  readonly routed: string[];
  /** Undeclared keys of which only the start is known, or nothing. Each has a wildcard. */
  readonly built: { readonly pattern: string; readonly creates: boolean }[];
  /** One key of each group whose other keys the script may use, without our knowing their names. */
  readonly wholeGroups: string[];
}

const isRepeated = (part: Part): part is Argument =>
  typeof part === 'object' && part !== null && part.step > 0;

/** Each text that the parts give, with whether all of it is known. */
function* fill(parts: readonly Part[], args: Arguments): Generator<[key: string, isExact: boolean]> {
  // Two repeated arguments may or may not go in step, so only the first is followed.
  const repeated = parts.find(isRepeated);
  for (let offset = 0; offset === 0 || repeated !== undefined; offset += repeated?.step ?? 1) {
    let [key, isExact, hasGap] = ['', true, false];
    for (const part of parts) {
      let piece: string | null | undefined = null;
      if (typeof part === 'string') piece = part;
      else if (part !== null && (part === repeated || part.step === 0)) {
        const index = part.index - 1 + (part === repeated ? offset : 0);
        piece = part.list === 'KEYS' ? args.KEYS[index] : args.argument(index, LONGEST_KEY);
      }
      if (piece === undefined) return;
      // Scripts take an empty argument for "none", and do not use a key that starts with it.
      hasGap ||= piece === '' && key === '';
      isExact &&= piece !== null;
      key += piece ?? WILDCARD;
    }
    if (key !== '' && !hasGap) yield [key, isExact];
  }
}

export function planKeys(
  templates: readonly Template[],
  args: Arguments,
  shardKeys: ShardKeyFinder,
): KeyPlan {
  const plan: KeyPlan = { routed: [], built: [], wholeGroups: [] };
  const declared = args.KEYS;
  const usesAnyKey = templates.some(({ parts }) => parts[0] === null);
  if (usesAnyKey) plan.wholeGroups.push(...declared.filter((key) => shardKeys.isGrouped(key)));

  // A script that was written for tags or for a rule finds its keys beside the declared ones.
  if (usesAnyKey && declared.length > 0 && plan.wholeGroups.length === declared.length) {
    const creates = templates.some((template) => template.creates);
    if (!declared.every((key) => shardKeys.matchesRule(key))) plan.built.push({ pattern: WILDCARD, creates });
    return plan;
  }

  for (const { parts, creates } of templates) {
    for (const [key, isExact] of fill(parts, args)) {
      const shardKey = shardKeys.ofText(key);
      const isRouted = isExact || (shardKeys.grouped && !shardKey.includes(WILDCARD));
      if (isRouted) plan.routed.push(key);
      else plan.built.push({ pattern: key, creates });
      if (isRouted && !isExact) plan.wholeGroups.push(key);
    }
  }
  return plan;
}
