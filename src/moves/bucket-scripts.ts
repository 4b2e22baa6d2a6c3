/** What a mover does on a bucket. Each script covers every database that has keys. */
import type { Redis } from 'ioredis';
import { Lua } from '../routing/lua.js';
import { LUA_PACKING, pack } from './packing.js';

/** A copy goes in pieces of about this size, so that neither Redis is busy for long and the mover stays small. */
const PIECE_BYTES = 4 * 1024 * 1024;

/** Names in one script, for the same reason. */
const PIECE_NAMES = 4000;

const PRELUDE = `${LUA_PACKING}
local databases = {}
for db in string.gmatch(redis.call('INFO', 'keyspace'), 'db(%d+):') do databases[#databases + 1] = db end
local selected
local function use(db)
  if db ~= selected then redis.call('SELECT', db) end
  selected = db
end
local function each(names, visit)
  for _, db in ipairs(databases) do
    use(db)
    for i, name in ipairs(names) do visit(name, i, db) end
  end
end
`;

const script = <Result>(body: string): Lua<Result> => new Lua(PRELUDE + body, 'bytes');

const MEASURE = script<Buffer>(`
if ARGV[2] ~= '' then databases = {ARGV[2]} end
local names, keys, bytes = unpacked(ARGV[1]), {}, {}
each(names, function(name, i)
  local size = redis.call('MEMORY', 'USAGE', name)
  if size then keys[i], bytes[i] = (keys[i] or 0) + 1, (bytes[i] or 0) + size end
end)
local sizes = {}
for i = 1, #names do sizes[i] = struct.pack('>dd', keys[i] or 0, bytes[i] or 0) end
return table.concat(sizes)`);

const PRESENT = script<number[]>(`
local names, found, count = unpacked(ARGV[1]), {}, 0
for _, db in ipairs(databases) do
  use(db)
  inRuns('EXISTS', names, function(some) count = count + some end)
end
if count == 0 then return found end
each(names, function(name, i, db)
  if redis.call('EXISTS', name) == 1 then
    found[#found + 1] = i - 1
    found[#found + 1] = tonumber(db)
  end
end)
return found`);

/** ARGV: names, how many are done, and the one database to look in, if not all. Expiry is absolute. */
const DUMP = script<[done: number, keys: number, piece: Buffer]>(`
local function expiry(name)
  local at = redis.pcall('PEXPIRETIME', name)
  if type(at) == 'number' then return math.max(at, 0) end
  local left, time = redis.call('PTTL', name), redis.call('TIME')
  return left < 0 and 0 or time[1] * 1000 + math.floor(time[2] / 1000) + left
end
if ARGV[3] ~= '' then databases = {ARGV[3]} end
local names, done, piece, size = unpacked(ARGV[1]), tonumber(ARGV[2]), {}, 0
while done < #names and size < ${PIECE_BYTES} do
  done = done + 1
  for _, db in ipairs(databases) do
    use(db)
    local at = expiry(names[done])
    local value = redis.call('DUMP', names[done])
    if value then
      local n = #piece
      piece[n + 1], piece[n + 2], piece[n + 3], piece[n + 4] = db, names[done], at == 0 and '0' or string.format('%.0f', at), value
      size = size + #value
    end
  end
end
return {done, #piece / 4, pack(piece)}`);

const RESTORE = script<null>(`
local piece = unpacked(ARGV[1])
for i = 1, #piece, 4 do
  use(piece[i])
  redis.call('RESTORE', piece[i + 1], piece[i + 2], piece[i + 3], 'ABSTTL', unpack(ARGV, 2))
end`);

const REMOVE = script<null>(`
if ARGV[2] ~= '' then databases = {ARGV[2]} end
local names = unpacked(ARGV[1])
for _, db in ipairs(databases) do
  use(db)
  inRuns('UNLINK', names)
end`);

async function inPieces<T>(
  names: readonly string[],
  work: (piece: readonly string[]) => Promise<T[]>,
): Promise<T[]> {
  const results: T[][] = [];
  for (let first = 0; first < names.length; first += PIECE_NAMES)
    results.push(await work(names.slice(first, first + PIECE_NAMES)));
  return results.flat();
}

export interface Size {
  readonly keys: number;
  readonly bytes: number;
}

export const totalOf = (sizes: readonly Size[]): Size => ({
  keys: sizes.reduce((sum, { keys }) => sum + keys, 0),
  bytes: sizes.reduce((sum, { bytes }) => sum + bytes, 0),
});

/** For each name, the keys of that name in one database, or in all together. */
export function measure(redis: Redis, names: readonly string[], db?: number): Promise<Size[]> {
  return inPieces(names, async (piece) => {
    const sizes = await MEASURE.run(redis, [], [pack(piece), db ?? '']);
    return piece.map((_, i) => ({ keys: sizes.readDoubleBE(16 * i), bytes: sizes.readDoubleBE(16 * i + 8) }));
  });
}

export interface KeyRef {
  readonly name: string;
  readonly db: number;
}

/** The keys that exist under these names. */
export function present(redis: Redis, names: readonly string[]): Promise<KeyRef[]> {
  return inPieces(names, async (piece) => {
    const found = await PRESENT.run(redis, [], [pack(piece)]);
    return found.flatMap((index, i) =>
      i % 2 === 0 ? [{ name: piece[index] as string, db: found[i + 1] as number }] : [],
    );
  });
}

export interface CopyOptions {
  /** Only this database. */
  readonly db?: number;
  readonly replace?: boolean;
}

/** Returns how many keys there were. */
export async function copy(
  from: Redis,
  to: Redis,
  names: readonly string[],
  options: CopyOptions = {},
): Promise<number> {
  let copied = 0;
  await inPieces(names, async (some) => {
    const packed = pack(some);
    for (let done = 0; done < some.length; ) {
      const [next, keys, piece] = await DUMP.run(from, [], [packed, done, options.db ?? '']);
      if (keys > 0) await RESTORE.run(to, [], options.replace ? [piece, 'REPLACE'] : [piece]);
      copied += keys;
      done = next;
    }
    return [];
  });
  return copied;
}

export async function remove(redis: Redis, names: readonly string[], db?: number): Promise<void> {
  await inPieces(names, (piece) => REMOVE.run(redis, [], [pack(piece), db ?? '']).then(() => []));
}
