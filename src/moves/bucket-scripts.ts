/** Measures, finds and deletes keys on a bucket. Each script covers every database that has keys. */
import type { Redis } from 'ioredis';
import { BIG_KEY_BYTES, COST, STEP_COST, steps, walkingScript } from './walk.js';

/** The SAMPLES argument of MEMORY USAGE for a big key. */
const SAMPLES = 2000;
/** Measuring a byte and freeing a byte are about this many times faster than copying a byte. */
const MEASURE_SPEEDUP = 3;
const FREE_SPEEDUP = 16;

const MEASURE = walkingScript<[sizes: Buffer]>(`
local keys, bytes = {}, {}
local db, index = walk(function(name, i)
  local size = sizeOf(name)
  if not size then return ${COST.absent} end
  local cost = math.max(math.min(size, ${BIG_KEY_BYTES}) / ${MEASURE_SPEEDUP}, ${COST.key})
  if size > ${BIG_KEY_BYTES} then size = redis.call('MEMORY', 'USAGE', name, 'SAMPLES', ${SAMPLES}) end
  keys[i], bytes[i] = (keys[i] or 0) + 1, (bytes[i] or 0) + size
  return cost
end)
local sizes = {}
for i = 1, #names do sizes[i] = struct.pack('>dd', keys[i] or 0, bytes[i] or 0) end
return {db, index, table.concat(sizes)}`);

const FIND_EXISTING = walkingScript<[found: number[]]>(`
local found, holding = {}, {}
for _, db in ipairs(databases) do
  local count = 0
  use(db)
  inRuns('EXISTS', names, function(some) count = count + some end)
  if count > 0 then holding[#holding + 1] = db end
end
databases = holding
local db, index = walk(function(name, i, db)
  if redis.call('EXISTS', name) == 1 then
    found[#found + 1] = i - 1
    found[#found + 1] = db
  end
  return ${COST.absent}
end)
return {db, index, found}`);

/**
 * Deletes keys, in steps that are limited by size. UNLINK frees a string, or a collection of few elements,
 * synchronously however large it is.
 */
const REMOVE = walkingScript<[]>(`
local doomed = {}
local db, index = walk(function(name, i, db)
  local size = redis.call('MEMORY', 'USAGE', name)
  if not size then return ${COST.absent} end
  doomed[db] = doomed[db] or {}
  table.insert(doomed[db], name)
  return math.min(math.max(size / ${FREE_SPEEDUP}, ${COST.key}), ${STEP_COST})
end)
for db, list in pairs(doomed) do
  use(db)
  inRuns('UNLINK', list)
end
return {db, index}`);

export interface Size {
  readonly keys: number;
  readonly bytes: number;
}

export const totalOf = (sizes: readonly Size[]): Size => ({
  keys: sizes.reduce((sum, { keys }) => sum + keys, 0),
  bytes: sizes.reduce((sum, { bytes }) => sum + bytes, 0),
});

/**
 * Returns the number and size of the keys with each name, in database `db` or else in all databases. The size
 * of a big key is an estimate.
 */
export async function measure(redis: Redis, names: readonly string[], db?: number): Promise<Size[]> {
  const totals = names.map(() => ({ keys: 0, bytes: 0 }));
  for await (const { first, result } of steps(redis, MEASURE, names, db)) {
    const [sizes] = result;
    for (const [i, total] of totals.slice(first, first + sizes.length / 16).entries()) {
      total.keys += sizes.readDoubleBE(16 * i);
      total.bytes += sizes.readDoubleBE(16 * i + 8);
    }
  }
  return totals;
}

export interface KeyRef {
  readonly name: string;
  readonly db: number;
}

/** Returns the keys that exist under these names, in any database. */
export async function existingKeys(redis: Redis, names: readonly string[]): Promise<KeyRef[]> {
  const keys: KeyRef[] = [];
  for await (const { first, result } of steps(redis, FIND_EXISTING, names, undefined)) {
    const [found] = result;
    for (let i = 0; i < found.length; i += 2)
      keys.push({ name: names[first + (found[i] as number)] as string, db: found[i + 1] as number });
  }
  return keys;
}

/** Deletes keys, in several steps if there are many. Calls `onProgress` after each step. */
export async function remove(
  redis: Redis,
  names: readonly string[],
  db?: number,
  onProgress?: () => void,
): Promise<void> {
  for await (const _ of steps(redis, REMOVE, names, db)) onProgress?.();
}
