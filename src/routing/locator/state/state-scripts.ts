/** The Lua scripts that read and write the deployment state, and check that a proxy's copy of it is current. */
import { Lua } from '../lua.js';

/** Every bookkeeping key, so that the rest of DBSIZE can be compared with the recorded count of locations. */
const OWN_KEYS = `roster surveyed closed changes proxies registrations heartbeats acks suspended rule batch log wake
  job jobs state state-id locations groups forks maintainer repair scripts cross-bucket scanning scanned in-use`;

/** The set names of the deployments that use this locator. */
export const DEPLOYMENTS = 'keyferry:v1:deployments';

/**
 * A TTL so long that it never runs out. A release that predates the deployment state reveals itself by
 * removing this TTL from the `rule` key.
 */
const RULE_TTL_MS = '3000000000000';

/**
 * Defines the Lua function `stateIsCurrent(prefix, expected)`. It returns false when the caller's copy of the state
 * is stale, or the locator shows a sign of having lost entries. `prefix` is the prefix of the bookkeeping
 * keys, and `expected` is `SharedState.expectation`.
 */
export const LUA_STATE_IS_CURRENT = `
local function storedLocations(prefix)
  local members = string.match(prefix, '^keyferry:v1:(.*):$')
  return redis.call('DBSIZE') - redis.call('EXISTS', members, '${DEPLOYMENTS}', ${OWN_KEYS.split(/\s+/)
    .map((name) => `prefix .. '${name}'`)
    .join(', ')})
end
local function infoValue(section, name)
  local info = redis.call('INFO', section)
  local _, last = string.find(info, '\\n' .. name .. ':', 1, true)
  return last and string.match(info, '^%w+', last + 1)
end
local function stateIsCurrent(prefix, expected)
  local stored = redis.call('MGET', prefix .. 'state-id', prefix .. 'changes', prefix .. 'locations')
  local id, runId, loaded, evicted, changes = string.match(expected, '^(%w+) (%w+) (%d+) (%d+) (%d+)$')
  if not id then return not stored[1] end
  return stored[1] == id and (tonumber(stored[2]) or 0) >= tonumber(changes)
    and storedLocations(prefix) >= (tonumber(stored[3]) or 0)
    and infoValue('server', 'run_id') == runId and (infoValue('persistence', 'rdb_last_load_keys_loaded') or '0') == loaded
    and (infoValue('stats', 'evicted_keys') == evicted or infoValue('memory', 'maxmemory_policy') == 'volatile')
end`;

/** Runs `stateIsCurrent` alone. ARGV: the prefix of the bookkeeping keys, and `SharedState.expectation`. */
export const STATE_IS_CURRENT = new Lua<1 | null>(`${LUA_STATE_IS_CURRENT}
return stateIsCurrent(ARGV[1], ARGV[2])`);

/**
 * Starts the scripts below. ARGV: the prefix of the bookkeeping keys, the prefix of locations, and the set of members.
 */
const PRELUDE = `${LUA_STATE_IS_CURRENT}
local function own(name) return ARGV[1] .. name end
local function startsWith(text, prefix) return string.sub(text, 1, #prefix) == prefix end
local function sampleKeys()
  local locations, foreign = 0, 0
  for _, key in ipairs(redis.call('SCAN', 0, 'COUNT', 1000)[2]) do
    if startsWith(key, ARGV[2]) then locations = locations + 1
    elseif key ~= ARGV[3] and key ~= '${DEPLOYMENTS}' and not startsWith(key, ARGV[1]) then foreign = foreign + 1 end
  end
  return locations, foreign
end
`;

export type StateReading = [
  stored: [state: string | null, id: string | null, changes: string | null, rule: string | null],
  info: string,
  time: [seconds: string, micros: string],
  members: string[],
  closed: string[],
  roster: string[],
  proxies: string[],
  signs: [missingLocations: number, hasLocations: number, olderProxyCame: number],
];

export const READ_STATE = new Lua<StateReading>(`${PRELUDE}
local stored = redis.call('MGET', own('state'), own('state-id'), own('changes'), own('rule'))
local missing = (tonumber(redis.call('GET', own('locations'))) or 0) - storedLocations(ARGV[1])
local info = {}
for i, section in ipairs({'server', 'memory', 'persistence', 'stats', 'replication'}) do info[i] = redis.call('INFO', section) end
return {
  stored,
  table.concat(info),
  redis.call('TIME'),
  redis.call('SMEMBERS', ARGV[3]),
  redis.call('HGETALL', own('closed')),
  redis.call('LRANGE', own('roster'), 0, -1),
  redis.call('HVALS', own('proxies')),
  {math.max(missing, 0), stored[1] and 0 or (sampleKeys()), redis.pcall('PTTL', own('rule')) == -1 and 1 or 0},
}`);

/**
 * Writes the state. Returns the change counter, or nil if another process has changed the state since it was read.
 *
 * ARGV after those of PRELUDE: the ID that was read, the new ID, the new state, the text for `rule`, the
 * change counter after a loss (or empty), and the lists of buckets to restore, as JSON (or empty).
 */
export const WRITE_STATE = new Lua<string | null>(`${PRELUDE}
if (redis.call('GET', own('state-id')) or '') ~= ARGV[4] then return false end
-- Redis lets a script that has written go on writing, so this works on a full locator too.
redis.call('DEL', own('state-id'))
redis.call('MSET', own('state-id'), ARGV[5], own('state'), ARGV[6])
redis.call('SADD', '${DEPLOYMENTS}', ARGV[3])
redis.call('SET', own('rule'), ARGV[7], 'PX', '${RULE_TTL_MS}')

if ARGV[8] ~= '' then
  redis.call('SET', own('changes'), ARGV[8])
  -- A batch from an old dump may have ended long ago, and undoing it as usual would delete the only copy of its keys.
  local kind = redis.call('HGET', own('batch'), 'kind')
  if kind and not startsWith(kind, 'restored ') then
    redis.call('HSET', own('batch'), 'kind', 'restored ' .. kind, 'deadline', 0)
    if redis.call('HGET', own('batch'), 'phase') == 'holding' then redis.call('HSET', own('batch'), 'phase', 'undone') end
  end
  -- A proxy that knows of no state drops its cache when it finds that it is not registered.
  local proxies = redis.call('HGETALL', own('proxies'))
  for i = 1, #proxies, 2 do
    if not cjson.decode(proxies[i + 1]).stateFormat then
      for _, name in ipairs({'proxies', 'registrations', 'heartbeats', 'acks'}) do redis.call('HDEL', own(name), proxies[i]) end
    end
  end
end

-- The count must never be above the truth, so it starts at 0 on a locator that holds other data too.
local counted, stored = tonumber(redis.call('GET', own('locations'))), storedLocations(ARGV[1])
if not counted then
  local _, foreign = sampleKeys()
  redis.call('SET', own('locations'), foreign == 0 and stored or 0)
elseif counted > stored and ARGV[8] ~= '' then
  redis.call('SET', own('locations'), stored)
end

if ARGV[9] ~= '' then
  local known = cjson.decode(ARGV[9])
  for _, name in ipairs(known.roster) do
    if not redis.call('LPOS', own('roster'), name) then redis.call('RPUSH', own('roster'), name) end
  end
  for name, state in pairs(known.closed) do
    redis.call('HSET', own('closed'), name, state)
    redis.call('SREM', ARGV[3], name)
  end
  for _, name in ipairs(known.members) do
    redis.call('HDEL', own('closed'), name)
    redis.call('SADD', ARGV[3], name)
  end
end

redis.call('INCR', own('changes'))
redis.call('XADD', own('log'), 'MAXLEN', '~', 1000, '*', 'event', 'state')
return redis.call('GET', own('changes'))`);
