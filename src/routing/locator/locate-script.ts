import { Lua } from './lua.js';
import { LUA_IN_STEP } from './state/state-scripts.js';

/**
 * The script that reads locations, and stores one for each shard key that must be placed. It runs atomically
 * on the locator, so two proxies cannot place one shard key in different buckets.
 *
 * KEYS: the set of open buckets, the change counter, and then the location keys. ARGV[1]: the queries, each as the
 * first letter of its intent and its number of keys, as in `p3r1`. ARGV[2]: a random seed if placement is weighted, or
 * else empty. ARGV[3]: the prefix of keyferry's bookkeeping keys. ARGV[4]: the length of the prefix of location keys.
 * ARGV[5]: `SharedState.expectation`. ARGV[6]: the indexes of the shard keys to record as groups. ARGV[7...]: each
 * bucket that may be chosen, followed by its weight.
 *
 * Returns one answer for each location key and then the change counter, or nil if the expectation is not met.
 */
export const LOCATE = new Lua<(string | null | Error)[] | null>(`${LUA_IN_STEP}
if not inStep(ARGV[3], ARGV[5]) then return false end
local weights = {}
for i = 7, #ARGV, 2 do weights[ARGV[i]] = tonumber(ARGV[i + 1]) end
local weighted = ARGV[2] ~= ''
if weighted then math.randomseed(ARGV[2]) end

local drawn, open, total = {}, nil, 0
local function choose()
  if not weighted then
    if #drawn == 0 then drawn = redis.call('SRANDMEMBER', KEYS[1], -math.min(#KEYS - 2, 1000)) end
    local name = table.remove(drawn)
    if not name or weights[name] then return name or false end
  end
  if not open then
    open = redis.call('SMEMBERS', KEYS[1])
    for _, member in ipairs(open) do total = total + (weights[member] or 0) end
  end
  local lot = total > 0 and math.random(total) or 1
  for _, member in ipairs(open) do
    lot = lot - (weights[member] or 0)
    if lot <= 0 then return member end
  end
  return false
end

-- A call costs several times what one more key in it does, so all are read and written together.
local answers = {}
for first = 3, #KEYS, 4000 do
  local names = redis.call('MGET', unpack(KEYS, first, math.min(first + 3999, #KEYS)))
  for i = 1, #names do answers[first + i - 3] = names[i] end
end

local placed, writes, first = {}, {}, 1
for intent, count in string.gmatch(ARGV[1], '(%a)(%d+)') do
  local last, home, apart = first + count - 1, false, false
  for i = first, last do
    local name = answers[i] or placed[KEYS[i + 2]] or false
    answers[i] = name
    apart = apart or (name and home and name ~= home)
    home = home or name
  end
  if intent == 'p' or (intent == 't' and not apart) then
    for i = first, last do
      local key = KEYS[i + 2]
      if not answers[i] and not placed[key] then
        if intent == 'p' or not home then home = choose() end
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
if added > 0 then redis.call('INCRBY', ARGV[3] .. 'locations', added) end

local groups = {}
for i in string.gmatch(ARGV[6], '%d+') do
  if type(answers[i + 1]) == 'string' then groups[#groups + 1] = string.sub(KEYS[i + 3], ARGV[4] + 1) end
end
if #groups > 0 then
  -- Redis lets a script that has written go on writing, so a full locator still serves the locations that it has.
  redis.call('DEL', ARGV[3] .. 'nothing')
  added = added + redis.call('SADD', ARGV[3] .. 'groups', unpack(groups))
end
if added > 0 then redis.call('INCR', KEYS[2]) end
answers[first] = redis.call('GET', KEYS[2])
return answers`);
