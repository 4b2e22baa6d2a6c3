/** Which keys a command touches. */
import { type Command, keysOf } from '../commands/spec.js';
import { parseInteger } from '../resp/bytes.js';
import { seesAllKeys } from '../server/whole-server/plan.js';
import { idOf } from './entry.js';

export interface Footprint {
  readonly keys: readonly Buffer[];
  /** Each key in each database where it may be touched. For a command on one database, they match `keys`. */
  readonly ids: readonly string[];
  readonly writes: boolean;
  /** It may read any key. */
  readonly seesAll: boolean;
  /** It may change any key. */
  readonly changesAll: boolean;
}

const CHANGES_ALL = /^(flushall|flushdb|swapdb)$/;
const NAMES_DATABASE = /^(select|move|copy)$/;

function databasesNamedBy({ spec, frame }: Command): number[] {
  if (!NAMES_DATABASE.test(spec.name)) return [];
  const first = { select: 1, move: 2 }[spec.name] ?? 4;
  return frame.args(first).flatMap((word) => parseInteger(word.toString('latin1', 0, 32)) ?? []);
}

/** Of one command, or of all those in a transaction. */
export function footprintOf(commands: readonly Command[], db: number): Footprint {
  const only = commands.length === 1 ? commands[0] : undefined;
  if (only !== undefined && only.spec.onlyKey > 0 && only.spec.name !== 'move') {
    const key = only.frame.arg(only.spec.onlyKey);
    return {
      keys: [key],
      ids: [idOf(db, key)],
      writes: !only.spec.repeatable,
      seesAll: false,
      changesAll: false,
    };
  }
  const keys = commands.flatMap(keysOf);
  const databases = new Set([db, ...commands.flatMap(databasesNamedBy)]);
  return {
    keys,
    ids: [...databases].flatMap((each) => keys.map((key) => idOf(each, key))),
    writes: commands.some(({ spec }) => !spec.repeatable && spec.name !== 'watch'),
    seesAll: commands.some(({ spec }) => seesAllKeys(spec)),
    changesAll: commands.some(({ spec }) => CHANGES_ALL.test(spec.name)),
  };
}

export function overlap(a: Footprint, b: Footprint): boolean {
  if (a.seesAll || b.seesAll) return true;
  if (a.ids.length === 1) return b.ids.includes(a.ids[0] as string);
  const ids = new Set(a.ids);
  return b.ids.some((id) => ids.has(id));
}
