/** Turns the entries of a COMMAND reply into specifications. */
import { commandId } from '../metrics/command-ids.js';
import { afterKeyword, allOf, atIndex, counted, range } from './keys.js';
import type { CommandOverrides } from './overrides.js';
import type { CommandSpec, KeyFinder, Merge, Route } from './spec.js';

/** One entry of a RESP2 COMMAND reply. Redis 6 sends the first seven fields. */
export type CommandEntry = readonly [
  name: string,
  arity: number,
  flags: readonly string[],
  firstKey: number,
  lastKey: number,
  keyStep: number,
  categories?: readonly string[],
  tips?: readonly string[],
  keySpecs?: readonly unknown[],
  subcommands?: readonly CommandEntry[],
];

function field<T>(pairs: unknown, name: string): T {
  const list = pairs as readonly unknown[];
  return list[list.findIndex((item, i) => i % 2 === 0 && item === name) + 1] as T;
}

function finderOf(keySpec: unknown): KeyFinder[] {
  if (field<string[]>(keySpec, 'flags').includes('not_key')) return [];
  const search = field(keySpec, 'begin_search');
  const find = field(keySpec, 'find_keys');
  const searchType = field<string>(search, 'type');
  const findType = field<string>(find, 'type');
  if (searchType === 'unknown' || findType === 'unknown') return [];

  const from = field(search, 'spec');
  const begin =
    searchType === 'index'
      ? atIndex(field(from, 'index'))
      : afterKeyword(field<string>(from, 'keyword').toLowerCase(), field(from, 'startfrom'));
  const how = field(find, 'spec');
  return findType === 'range'
    ? [range(begin, field(how, 'lastkey'), field(how, 'keystep'), field(how, 'limit'))]
    : [counted(begin, field(how, 'keynumidx'), field(how, 'firstkey'), field(how, 'keystep'))];
}

function findersOf([, , , first, last, step, , , keySpecs]: CommandEntry): KeyFinder[] {
  if (keySpecs !== undefined && keySpecs.length > 0) return keySpecs.flatMap(finderOf);
  return first > 0 ? [range(atIndex(first), last < 0 ? last : last - first, step)] : [];
}

function tip([, , , , , , , tips]: CommandEntry, name: string): string | undefined {
  return tips?.find((text) => text.startsWith(`${name}:`))?.slice(name.length + 1);
}

function routeOf(entry: CommandEntry, hasKeys: boolean): Route {
  const [name, , flags, first, last] = entry;
  const policy = tip(entry, 'request_policy');
  if (hasKeys && flags.includes('blocking')) return 'blocking';
  // An unknown command can be split only if its arguments are all keys, each followed by its values.
  if (hasKeys) return policy === 'multi_shard' && first === 1 && last === -1 ? 'split' : 'keyed';
  if (policy === 'all_shards' || policy === 'all_nodes') return 'everywhere';
  if (name.endsWith('|help')) return 'anywhere';
  return name.startsWith('client|') || flags.includes('blocking') ? 'refused' : 'first';
}

export function describe(
  entry: CommandEntry,
  overrides: CommandOverrides,
  subcommands?: ReadonlyMap<string, CommandSpec>,
): CommandSpec {
  const [reportedName, arity, flags, first, last, keyStep] = entry;
  const name = reportedName.toLowerCase();
  const override = overrides.get(name) ?? overrides.get(name.replace(/\|.*/, '|*')) ?? {};
  const finders = findersOf(entry);
  const route = override.route ?? routeOf(entry, finders.length > 0 || override.keys !== undefined);
  const readOnly = flags.includes('readonly');
  const fixedKey = first > 0 && first === last && first < Math.abs(arity) && !flags.includes('movablekeys');

  // Every specification has the same fields in the same order, which keeps reads of them monomorphic.
  return {
    name,
    id: commandId(name),
    arity,
    route,
    refusal: override.refusal ?? 'it would hold or change a connection that clients share',
    merge: override.merge ?? (tip(entry, 'response_policy') as Merge | undefined) ?? 'concatenate',
    keys: override.keys ?? allOf(...finders),
    singleKeyIndex: route === 'keyed' && fixedKey && override.keys === undefined ? first : 0,
    movableKeys: flags.includes('movablekeys'),
    keyStep: Math.max(keyStep, 1),
    repeatable: override.repeatable ?? (readOnly || route === 'anywhere'),
    fromReplica: readOnly && (route === 'keyed' || route === 'split' || route === 'blocking'),
    mayCreateKey: override.mayCreateKey ?? !readOnly,
    runsScript: override.runsScript ?? false,
    allowedBeforeAuth: flags.includes('no_auth') || name === 'quit' || name === 'reset',
    allowedInTransaction: !flags.includes('no_multi'),
    subcommands,
  };
}
