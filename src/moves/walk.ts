/** Scripts that visit a list of names in every database, in steps so short that other clients hardly notice. */
import type { Redis } from 'ioredis';
import { Lua } from '../routing/locator/lua.js';
import { LUA_PACKING, pack } from './packing.js';

/** A key that takes more memory than this is copied in pieces. */
export const BIG_KEY_BYTES = 512 * 1024;

/** The work limit for one script call. Copying one byte costs 1. */
export const STEP_COST = 2 * 1024 * 1024;

/** The minimum cost of a name, when no such key exists and when the key exists. */
export const COST = { absent: 200, key: 500 } as const;

/** The maximum number of names passed to one script call. */
const MAX_STEP_NAMES = 4000;

/** A key that seems smaller than this has so few elements that MEMORY USAGE has seen them all. */
const EXACT_BYTES = 200;

export const LUA_SELECT = `
local selected
local function use(db)
  if db ~= selected then redis.call('SELECT', db) end
  selected = db
end`;

/** ARGV: names, the database to look in or '' for all, and the database and index at which to continue. */
const PRELUDE = `${LUA_PACKING}${LUA_SELECT}
local names, firstDb, databases = unpacked(ARGV[1]), tonumber(ARGV[3]), {}
for db in string.gmatch(redis.call('INFO', 'keyspace'), 'db(%d+):') do
  if (ARGV[2] == '' or ARGV[2] == db) and tonumber(db) >= firstDb then databases[#databases + 1] = tonumber(db) end
end
-- The visitor returns the cost of its work. The result says where the next step begins, or is -1 at the end.
local function walk(visit)
  local left = ${STEP_COST}
  for _, db in ipairs(databases) do
    use(db)
    for i = db == firstDb and tonumber(ARGV[4]) or 1, #names do
      if left <= 0 then return db, i end
      left = left - visit(names[i], i, db)
    end
  end
  return -1, 0
end
-- MEMORY USAGE looks at five elements and can miss a huge one. A key that seems small has few enough to see them all.
local function sizeOf(name)
  local size = redis.call('MEMORY', 'USAGE', name)
  if not size or size < ${EXACT_BYTES} or size > ${BIG_KEY_BYTES} then return size end
  return redis.call('MEMORY', 'USAGE', name, 'SAMPLES', 0)
end
`;

export type WalkingScript<Result extends unknown[]> = Lua<[db: number, index: number, ...Result]>;

/** Builds a script whose `body` calls `walk`, and returns the two results of `walk` followed by its own. */
export const walkingScript = <Result extends unknown[]>(body: string): WalkingScript<Result> =>
  new Lua(PRELUDE + body, 'bytes');

export interface WalkStep<Result> {
  /** The index of the first name that the script was given. */
  readonly first: number;
  readonly result: Result;
}

/** Runs the script until it has visited every name. `args` follow the four arguments of `PRELUDE`. */
export async function* steps<Result extends unknown[]>(
  redis: Redis,
  script: WalkingScript<Result>,
  names: readonly string[],
  onlyDb: number | undefined,
  ...args: (string | number)[]
): AsyncGenerator<WalkStep<Result>> {
  for (let first = 0; first < names.length; first += MAX_STEP_NAMES) {
    const packed = pack(names.slice(first, first + MAX_STEP_NAMES));
    for (let db = 0, index = 1; db >= 0; ) {
      const [nextDb, nextIndex, ...result] = await script.run(
        redis,
        [],
        [packed, onlyDb ?? '', db, index, ...args],
      );
      [db, index] = [nextDb, nextIndex];
      yield { first, result: result as Result };
    }
  }
}
