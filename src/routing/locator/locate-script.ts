import { Lua } from './lua.js';
import { LUA_STATE_IS_CURRENT } from './state/state-scripts.js';

/**
 * The script that reads locations, and stores one for each shard key that must be placed. It runs atomically
 * on the locator, so two proxies cannot place one shard key in different buckets.
 *
 * KEYS: the set of open buckets, the change counter, and then one location key for each shard key.
 *
 * ARGV:
 * 1. The queries, each as the first letter of its `Intent` and its number of keys: `p3r1` places 3 and then reads 1.
 * 2. A random seed if placement is weighted, or else empty.
 * 3. The prefix of keyferry's bookkeeping keys.
 * 4. The length of the prefix of location keys.
 * 5. `SharedState.expectation`.
 * 6. The positions, from 1, of the shard keys to record as groups.
 * 7. Each bucket that may be chosen, followed by its weight.
 *
 * Returns one answer for each location key and then the change counter, or nil if the expectation is not met.
 */
export const LOCATE = new Lua<(string | null | Error)[] | null>(`${LUA_STATE_IS_CURRENT}
local queries, seed, ownPrefix, prefixLength, expectation, groupPositions = unpack(ARGV, 1, 6)
if not stateIsCurrent(ownPrefix, expectation) then return false end
local weights = {}
for i = 7, #ARGV, 2 do weights[ARGV[i]] = tonumber(ARGV[i + 1]) end
local weighted = seed ~= ''
if weighted then math.randomseed(seed) end

local randomBuckets, open, total = {}, nil, 0
local function chooseBucket()
  if not weighted then
    if #randomBuckets == 0 then randomBuckets = redis.call('SRANDMEMBER', KEYS[1], -math.min(#KEYS - 2, 1000)) end
    local bucket = table.remove(randomBuckets)
    if not bucket or weights[bucket] then return bucket or false end
  end
  if not open then
    open = redis.call('SMEMBERS', KEYS[1])
    for _, member in ipairs(open) do total = total + (weights[member] or 0) end
  end
  local roll = total > 0 and math.random(total) or 1
  for _, member in ipairs(open) do
    roll = roll - (weights[member] or 0)
    if roll <= 0 then return member end
  end
  return false
end

-- answers[i] is the bucket of KEYS[i + 2]. A redis.call costs far more than one more key, so keys go in chunks.
local answers = {}
for from = 3, #KEYS, 4000 do
  local buckets = redis.call('MGET', unpack(KEYS, from, math.min(from + 3999, #KEYS)))
  for i = 1, #buckets do answers[from + i - 3] = buckets[i] end
end

local placed, writes, first = {}, {}, 1
for intent, count in string.gmatch(queries, '(%a)(%d+)') do
  local last, home, apart = first + count - 1, false, false
  for i = first, last do
    local bucket = answers[i] or placed[KEYS[i + 2]] or false
    answers[i] = bucket
    apart = apart or (bucket and home and bucket ~= home)
    home = home or bucket
  end
  if intent == 'p' or (intent == 't' and not apart) then
    for i = first, last do
      local key = KEYS[i + 2]
      if not answers[i] and not placed[key] then
        if intent == 'p' or not home then home = chooseBucket() end
        if home then placed[key], writes[#writes + 1], writes[#writes + 2] = home, key, home end
      end
      answers[i] = answers[i] or placed[key] or false
    end
  end
  first = last + 1
end

local added = 0
for from = 1, #writes, 4000 do
  local stored = redis.pcall('MSETNX', unpack(writes, from, math.min(from + 3999, #writes)))
  if stored == 1 then
    added = added + math.min(#writes - from + 1, 4000) / 2
  else
    local problem = stored == 0 and {err = 'WRONGTYPE a location is not a string'} or stored
    for i = 1, #answers do answers[i] = placed[KEYS[i + 2]] and problem or answers[i] end
  end
end
if added > 0 then redis.call('INCRBY', ownPrefix .. 'locations', added) end

local groups = {}
for i in string.gmatch(groupPositions, '%d+') do
  if type(answers[tonumber(i)]) == 'string' then groups[#groups + 1] = string.sub(KEYS[i + 2], prefixLength + 1) end
end
if #groups > 0 then
  -- Redis checks maxmemory only at a script's first write. This DEL of no key lets SADD succeed on a full locator.
  redis.call('DEL', ownPrefix .. 'nothing')
  added = added + redis.call('SADD', ownPrefix .. 'groups', unpack(groups))
end
if added > 0 then redis.call('INCR', KEYS[2]) end
answers[#KEYS - 1] = redis.call('GET', KEYS[2])
return answers`);
