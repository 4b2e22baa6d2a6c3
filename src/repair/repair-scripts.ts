/** The scripts that repair and cleaning run on the locator. move-scripts.ts describes the first two arguments. */
import { locatorScript } from '../moves/move-scripts.js';

/** The maximum number of entries in the hash `forks`. */
export const MAX_FORKS = 1000;

/**
 * Stores a location for each shard key that has none. ARGV: shard keys, the bucket for each, and the shard
 * keys that are groups. Returns the previous location of each, or nil if the caller's state is stale.
 */
export const ADOPT = locatorScript<(Buffer | null)[] | null>(`
if isStale() then return false end
local buckets, had, added = unpacked(ARGV[4]), {}, 0
for i, shardKey in ipairs(unpacked(ARGV[3])) do
  had[i] = redis.call('GET', ARGV[2] .. shardKey)
  if not had[i] then
    redis.call('SET', ARGV[2] .. shardKey, buckets[i])
    added = added + 1
  end
end
for _, shardKey in ipairs(unpacked(ARGV[5])) do redis.call('SADD', own('groups'), shardKey) end
if added > 0 then
  redis.call('INCRBY', own('locations'), added)
  redis.call('INCR', own('changes'))
end
return had`);

/** Updates the hash `forks`. ARGV: the keys that were examined, and then the key and description of each fork. */
export const LIST_FORKS = locatorScript<null>(`
if redis.call('EXISTS', own('forks')) == 1 then
  for _, key in ipairs(unpacked(ARGV[3])) do redis.call('HDEL', own('forks'), key) end
end
for i = 4, #ARGV, 2 do
  if redis.call('HLEN', own('forks')) < ${MAX_FORKS} then redis.call('HSET', own('forks'), ARGV[i], ARGV[i + 1]) end
end`);

/** Takes or renews the lease for repair and cleaning. ARGV: proxy, lease. Returns 0 if another proxy has the lease. */
export const HOLD_MAINTENANCE = locatorScript<number>(`
local holder = redis.call('GET', own('maintainer'))
if holder and holder ~= ARGV[3] then return 0 end
redis.call('SET', own('maintainer'), ARGV[3], 'PX', ARGV[4])
return 1`);

/** Releases the lease for repair and cleaning. ARGV: proxy. */
export const END_MAINTENANCE = locatorScript<null>(`
if redis.call('GET', own('maintainer')) == ARGV[3] then redis.call('DEL', own('maintainer')) end`);

/** Stores the progress of a repair. ARGV: the progress in JSON, or '' when the repair is over. */
export const SAVE_PROGRESS = locatorScript<null>(`
if ARGV[3] == '' then redis.call('DEL', own('repair')) else redis.call('SET', own('repair'), ARGV[3]) end`);

/**
 * Scans one page of locations. ARGV: cursor, pattern, count. Returns the next cursor, DBSIZE, and then for
 * each bucket its name, its shard keys that are not groups, and its groups.
 */
export const SCAN_LOCATIONS = locatorScript<[cursor: Buffer, size: number, ...found: Buffer[]]>(`
local page, lists = redis.call('SCAN', ARGV[3], 'MATCH', ARGV[4], 'COUNT', ARGV[5]), {}
local hasGroups, skipped = redis.call('EXISTS', own('groups')) == 1, #ARGV[2] + 1
inRuns('MGET', page[2], function(homes, before)
  local shardKeys = {}
  for i = 1, #homes do shardKeys[i] = string.sub(page[2][before + i], skipped) end
  local grouped = hasGroups and redis.call('SMISMEMBER', own('groups'), unpack(shardKeys)) or {}
  for i, home in ipairs(homes) do
    if home then
      lists[home] = lists[home] or {{}, {}}
      local list = lists[home][grouped[i] == 1 and 2 or 1]
      list[#list + 1] = shardKeys[i]
    end
  end
end)
local reply = {page[1], redis.call('DBSIZE')}
for home, list in pairs(lists) do
  local n = #reply
  reply[n + 1], reply[n + 2], reply[n + 3] = home, pack(list[1]), pack(list[2])
end
return reply`);
