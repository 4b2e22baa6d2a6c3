/** Works out whether a server can take more keys without evicting any or refusing writes. */
import type { Redis } from 'ioredis';
import { OperatorError } from '../common/errors.js';
import { formatBytes } from '../common/format-bytes.js';
import { quote } from '../common/quote.js';
import { freeBytesOf, type MemoryReport, memoryOf, RESERVE } from '../routing/locator/memory-sampler.js';

/** The bytes that MEMORY USAGE leaves out for each key: its entries in the tables of keys and of expiry times. */
const KEY_OVERHEAD = 64;
/** The maximum memory that the buffers for one step of a copy take on the target. */
const MAX_BUFFER_BYTES = 4 * 1024 * 1024;

/**
 * Defines `lacksRoom`, which returns the text of INFO when the server cannot take `need` bytes. The script that writes
 * calls it, so the check costs no round trip and no other client writes in between. It must agree with `usableRoom`.
 */
export const LUA_CAPACITY = `
local function lacksRoom(need, mayEvict)
  local info = redis.call('INFO', 'memory')
  local function field(name)
    local _, last = string.find(info, '\\n' .. name .. ':', 1, true)
    return last and string.match(info, '^%S+', last + 1) or 0
  end
  local limit = tonumber(field('maxmemory'))
  if limit == 0 or (mayEvict and field('maxmemory_policy') ~= 'noeviction') then return false end
  local reserve = math.min(math.max(limit * ${RESERVE.share}, ${RESERVE.minBytes}), ${RESERVE.maxBytes})
  return field('used_memory') - field('mem_not_counted_for_evict') + need + reserve > limit and info
end`;

/** Returns the memory that keys take once they are copied. `bytes` is their MEMORY USAGE. */
export const footprintOf = ({ keys, bytes }: { keys: number; bytes: number }): number =>
  bytes + keys * KEY_OVERHEAD;

/** Returns the extra memory that keys take briefly during a copy, for buffers and for tables that grow by doubling. */
export const peakOverheadOf = (bytes: number): number => Math.min(2 * bytes, MAX_BUFFER_BYTES) + bytes / 4;

export const readMemory = async (redis: Redis): Promise<MemoryReport> => memoryOf(await redis.info('memory'));

/** Returns how many bytes may be written. The result is infinite if the server evicts and eviction is allowed. */
export const usableRoom = (memory: MemoryReport, allowEviction: boolean | undefined): number =>
  allowEviction && memory.policy !== 'noeviction' ? Number.POSITIVE_INFINITY : freeBytesOf(memory);

/** Returns the error for `need` bytes that do not fit in these buckets. The map's keys are bucket names. */
export function noRoomError(need: number, buckets: ReadonlyMap<string, MemoryReport>): OperatorError {
  const rooms = [...buckets].map(
    ([name, memory]) =>
      `${quote(name)} has ${formatBytes(freeBytesOf(memory))} (maxmemory ${formatBytes(memory.limit)}, ${memory.policy})`,
  );
  const evicts = [...buckets.values()].some(({ policy }) => policy !== 'noeviction');
  return new OperatorError(
    `not enough room: the keys need ${formatBytes(Math.ceil(need))}, and ${rooms.join(', ')}. Raise maxmemory or add a bucket` +
      (evicts ? '. For a cache that may lose keys, give --allow-eviction' : ''),
  );
}
