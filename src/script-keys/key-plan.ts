/** Fills a script's templates with the arguments of one call. Keys are latin1 strings. */
import type { CommandTable } from '../commands/table.js';
import type { ShardKeyFinder } from '../routing/shard-key.js';
import type { CallTemplate, Template } from './analyse.js';
import { type Call, type KeyTemplate, undeclaredKeysOf } from './command-keys.js';
import { type Argument, LENGTH_INDEX, type Part, UNKNOWN_INDEX } from './lua-values.js';

/** Stands for the parts of a key that are not known. */
export const WILDCARD = '*';
/** Text that is longer than this is taken for a value, not for a key. */
const MAX_KEY_BYTES = 1024;

export interface Arguments {
  readonly KEYS: readonly string[];
  /** The length of ARGV. */
  readonly count: number;
  /**
   * Returns an element of ARGV, counted from 0. Returns undefined past the end, and null for an element that
   * is too long to be part of a key.
   */
  argument(index: number, maxBytes: number): string | null | undefined;
}

export interface KeyPlan {
  /**
   * Undeclared keys whose shard key is known, so that they can be routed. A key may have a wildcard outside
   * its shard key.
   */
  readonly routed: string[];
  /** Undeclared keys whose shard key is not known. Each pattern has a wildcard. */
  readonly built: { readonly pattern: string; readonly creates: boolean; readonly suspected: boolean }[];
  /** One key of each group in which the script may use further keys whose names are not known. */
  readonly wholeGroups: string[];
}

const isRepeated = (part: Part): part is Argument =>
  typeof part === 'object' && part !== null && part.step > 0;

const lengthOf = ({ list }: Argument, args: Arguments): number =>
  list === 'KEYS' ? args.KEYS.length : args.count;

function textOf(part: Argument, args: Arguments, offset = 0): string | null | undefined {
  if (part.index === LENGTH_INDEX) return String(lengthOf(part, args));
  if (part.index === UNKNOWN_INDEX) return null;
  const index = part.index - 1 + offset;
  return part.list === 'KEYS' ? args.KEYS[index] : args.argument(index, MAX_KEY_BYTES);
}

/** Yields each key that the template gives, and whether the whole key is known. */
function* fill(
  { parts, optional }: KeyTemplate,
  args: Arguments,
): Generator<[key: string, isExact: boolean]> {
  // Two repeated arguments may or may not advance together, so only the first is followed.
  const repeated = parts.find(isRepeated);
  for (let offset = 0; offset === 0 || repeated !== undefined; offset += repeated?.step ?? 1) {
    const pieces = parts.map((part) => {
      if (typeof part === 'string' || part === null) return part;
      return part === repeated || part.step === 0 ? textOf(part, args, part === repeated ? offset : 0) : null;
    });
    if (pieces.includes(undefined)) return;
    const key = pieces.map((piece) => piece ?? WILDCARD).join('');
    if (key !== '' && !(optional && pieces[0] === '')) yield [key, !pieces.includes(null)];
  }
}

/** Returns the call with the values of ARGV and the list lengths filled in. Declared keys stay symbolic. */
function withArguments({ words, openFrom, tail }: CallTemplate, args: Arguments): Call {
  const further = Array.from({ length: tail ? lengthOf(tail, args) - tail.index + 1 : 0 }, (_, i) => [
    [{ ...(tail as Argument), index: (tail as Argument).index + i, step: 0 }],
  ]);
  const known = (part: Part): Part => {
    if (typeof part === 'string' || part === null || part.step > 0) return part;
    return part.list === 'KEYS' && part.index !== LENGTH_INDEX ? part : (textOf(part, args) ?? part);
  };
  return { words: [...words, ...further].map((word) => word.map((parts) => parts.map(known))), openFrom };
}

export function planKeys(
  templates: readonly Template[],
  args: Arguments,
  shardKeys: ShardKeyFinder,
  table: CommandTable,
): KeyPlan {
  const plan: KeyPlan = { routed: [], built: [], wholeGroups: [] };
  const declared = args.KEYS;
  const groups = declared.filter((key) => shardKeys.isGrouped(key));
  // A script that was written for tags or for a rule probably keeps any key whose name it reads at run time
  // in the group of its declared keys.
  const areGrouped = declared.length > 0 && groups.length === declared.length;
  const areUnderRules = areGrouped && declared.every((key) => shardKeys.matchesRule(key));
  let usesAnyKey = false;

  const keys = templates.flatMap((it) =>
    'parts' in it ? it : undeclaredKeysOf(table, withArguments(it, args)),
  );
  for (const template of keys) {
    const { creates, suspected = false } = template;
    for (const [key, isExact] of fill(template, args)) {
      const shardKey = shardKeys.ofText(key);
      const isRouted = isExact || (shardKeys.grouped && !shardKey.includes(WILDCARD));
      const isAny = !isRouted && key.startsWith(WILDCARD);
      usesAnyKey ||= isAny;
      if (isRouted) plan.routed.push(key);
      else if (!isAny || !areUnderRules)
        plan.built.push({ pattern: key, creates, suspected: suspected || (isAny && areGrouped) });
      if (isRouted && !isExact) plan.wholeGroups.push(key);
    }
  }
  if (usesAnyKey) plan.wholeGroups.push(...groups);
  return plan;
}
