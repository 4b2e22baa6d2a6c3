/** Works out which keys a command touches. */
import { type Command, keysOf } from '../commands/spec.js';
import { seesAllKeys } from '../handlers/fan-out/plan.js';
import { parseInteger } from '../resp/bytes.js';
import { idOf } from './entry.js';

export interface TouchedKeys {
  readonly keys: readonly Buffer[];
  /** The id of each key in each database where it may be touched. With one database, `ids` lines up with `keys`. */
  readonly ids: readonly string[];
  readonly writes: boolean;
  /** Whether the command may read any key. */
  readonly seesAll: boolean;
  /** Whether the command may change any key. */
  readonly changesAll: boolean;
}

const CHANGES_ALL = /^(flushall|flushdb|swapdb)$/;
const NAMES_DATABASE = /^(select|move|copy)$/;
/** The limit on ids beyond one for each key. Above it, the commands count as touching every key. */
const MAX_EXTRA_IDS = 10_000;

function databasesNamedBy({ spec, frame }: Command): number[] {
  if (!NAMES_DATABASE.test(spec.name)) return [];
  const first = { select: 1, move: 2 }[spec.name] ?? 4;
  return frame.args(first).flatMap((word) => parseInteger(word.toString('latin1', 0, 32)) ?? []);
}

/** The key of a single-key command. `keys` is lazy, because only the id is read while Redis is healthy. */
class SingleKey implements TouchedKeys {
  readonly ids: readonly string[];
  readonly writes: boolean;
  readonly seesAll = false;
  readonly changesAll = false;

  constructor(
    private readonly command: Command,
    db: number,
  ) {
    const { spec, frame } = command;
    this.ids = [
      idOf(db, frame.buffer, frame.argStart(spec.singleKeyIndex), frame.argEnd(spec.singleKeyIndex)),
    ];
    this.writes = !spec.repeatable;
  }

  get keys(): Buffer[] {
    return [this.command.frame.arg(this.command.spec.singleKeyIndex)];
  }
}

/** Returns undefined if there would be too many ids. */
function idsOf(commands: readonly Command[], keys: readonly Buffer[][], db: number): string[] | undefined {
  // A SELECT may fail, so each database so far can still be the current one.
  const current = new Set([db]);
  const ids: string[] = [];
  let extra = 0;
  for (const [i, command] of commands.entries()) {
    const named = databasesNamedBy(command);
    const own = keys[i] as Buffer[];
    if (command.spec.name === 'select') for (const each of named) current.add(each);
    if (own.length === 0) continue;
    extra += own.length * (current.size + named.length - 1);
    if (extra > MAX_EXTRA_IDS) return undefined;
    for (const each of new Set([...current, ...named])) for (const key of own) ids.push(idOf(each, key));
  }
  return ids;
}

export function touchedKeysOf(command: Command, db: number): TouchedKeys {
  const { singleKeyIndex, name } = command.spec;
  return singleKeyIndex > 0 && name !== 'move' ? new SingleKey(command, db) : touchedKeysOfAll([command], db);
}

/** Returns the keys that the commands of a transaction touch together. */
export function touchedKeysOfAll(commands: readonly Command[], db: number): TouchedKeys {
  const keys = commands.map(keysOf);
  const ids = idsOf(commands, keys, db);
  const writes = commands.some(({ spec }) => !spec.repeatable && !/^(watch|select)$/.test(spec.name));
  return {
    keys: keys.flat(),
    ids: ids ?? [],
    writes,
    seesAll: ids === undefined || commands.some(({ spec }) => seesAllKeys(spec)),
    changesAll: (ids === undefined && writes) || commands.some(({ spec }) => CHANGES_ALL.test(spec.name)),
  };
}

export function overlap(a: TouchedKeys, b: TouchedKeys): boolean {
  if (a.seesAll || b.seesAll) return true;
  if (a.ids.length === 1) return b.ids.includes(a.ids[0] as string);
  const ids = new Set(a.ids);
  return b.ids.some((id) => ids.has(id));
}
