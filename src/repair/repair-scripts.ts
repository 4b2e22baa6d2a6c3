/** What a repair does on the locator. See move-scripts.ts for the first two arguments. */
import { script } from '../moves/move-scripts.js';

/** Forks that are listed. */
export const MOST_FORKS = 1000;

/**
 * ARGV: shard keys, the bucket for each, and those of them that are groups. Gives each that has no location that
 * bucket. Returns the location that each had, or nothing if the caller's state is old.
 */
export const ADOPT = script<(Buffer | null)[] | null>(`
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

/** ARGV: the keys that were examined, then a key and its description for each that is in two buckets. */
export const LIST_FORKS = script<null>(`
if redis.call('EXISTS', own('forks')) == 1 then
  for _, key in ipairs(unpacked(ARGV[3])) do redis.call('HDEL', own('forks'), key) end
end
for i = 4, #ARGV, 2 do
  if redis.call('HLEN', own('forks')) < ${MOST_FORKS} then redis.call('HSET', own('forks'), ARGV[i], ARGV[i + 1]) end
end`);

/** ARGV: proxy, lease. Takes or renews the right to repair and clean. Returns 0 if another proxy has it. */
export const HOLD_MAINTENANCE = script<number>(`
local holder = redis.call('GET', own('maintainer'))
if holder and holder ~= ARGV[3] then return 0 end
redis.call('SET', own('maintainer'), ARGV[3], 'PX', ARGV[4])
return 1`);

/** ARGV: proxy. */
export const END_MAINTENANCE = script<null>(`
if redis.call('GET', own('maintainer')) == ARGV[3] then redis.call('DEL', own('maintainer')) end`);

/** ARGV: the progress in JSON, or nothing when the repair is over. */
export const SAVE_PROGRESS = script<null>(`
if ARGV[3] == '' then redis.call('DEL', own('repair')) else redis.call('SET', own('repair'), ARGV[3]) end`);

/**
 * ARGV: cursor, pattern, count. Returns the next cursor, DBSIZE, and then for each bucket its name, the shard keys
 * there that are no groups, and those that are.
 */
export const SCAN_LOCATIONS = script<[cursor: Buffer, size: number, ...found: Buffer[]]>(`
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
