/**
 * The steps of a move, as scripts on the locator. docs/internals/move-protocol.md describes the protocol. In each
 * script, ARGV[1] is the prefix of keyferry's own keys and ARGV[2] is the prefix of the locations. The ARGV lists below
 * start at ARGV[3]. KEYS[1] is not a key: it describes the deployment state that the caller expects.
 */
import { Lua } from '../routing/locator/lua.js';
import { LUA_STATE_IS_CURRENT } from '../routing/locator/state/state-scripts.js';
import { LUA_PACKING } from './packing.js';

/** The number of events kept in the stream `log`. The stream can be short, because proxies use it only to wake up. */
const LOG_LENGTH = 1000;

const PRELUDE = `${LUA_PACKING}${LUA_STATE_IS_CURRENT}
local function isStale() return not stateIsCurrent(ARGV[1], KEYS[1]) end
local function own(name) return ARGV[1] .. name end
local BATCH = own('batch')
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local function field(name) return redis.call('HGET', BATCH, name) end
local function log(event)
  redis.call('XADD', own('log'), 'MAXLEN', '~', ${LOG_LENGTH}, '*', 'event', event, 'batch', field('id'),
    'kind', field('kind'), 'from', field('from'), 'to', field('to'), 'count', field('count'))
end
local function deregister(proxy)
  for _, name in ipairs({'proxies', 'registrations', 'heartbeats', 'acks'}) do redis.call('HDEL', own(name), proxy) end
end
local function owns(owner, id) return field('owner') == owner and field('id') == id end
local function overdue() return tonumber(field('deadline')) < now end
-- Redis lets a script that has written go on writing, so a full locator can still be registered with and cleaned.
redis.call('DEL', own('nothing'))
`;

/** Builds a script for `runLocatorScript`, with the Lua helpers above. */
export const locatorScript = <Result>(body: string): Lua<Result> => new Lua(PRELUDE + body, 'bytes');

/**
 * Registers a proxy, records its heartbeat and acknowledgement, and returns the open batch. ARGV: proxy, its
 * description, the shard keys that a `clean` batch should spare, the batch that the proxy knows, the batch
 * that it acknowledges, the registration ID that it knows, and a new ID to use if it is not registered. The
 * proxy states what it knows, so a lost reply cannot hide a change from it.
 */
export const SYNC = locatorScript<
  [registration: Buffer, lastEvent: Buffer, isStale: number, ...batch: (Buffer | number | null)[]]
>(`
local proxy, known, ready = ARGV[3], ARGV[6], ARGV[7]
local isNew = redis.call('HSET', own('proxies'), proxy, ARGV[4]) == 1
if isNew or redis.call('HEXISTS', own('registrations'), proxy) == 0 then
  redis.call('HSET', own('registrations'), proxy, ARGV[9])
  redis.call('SREM', own('suspended'), proxy)
end
redis.call('HSET', own('heartbeats'), proxy, now)
local registration = redis.call('HGET', own('registrations'), proxy)

local id = field('id')
if id == ready and redis.call('HGET', own('acks'), proxy) ~= id then
  for _, shardKey in ipairs(unpacked(ARGV[5])) do redis.call('SADD', own('in-use'), shardKey) end
  redis.call('HSET', own('acks'), proxy, id)
  redis.call('LPUSH', own('wake'), 1)
  redis.call('LTRIM', own('wake'), 0, 0)
end

local last = redis.call('XREVRANGE', own('log'), '+', '-', 'COUNT', 1)[1]
last = last and last[1] or '0-0'
local stale = isStale() and 1 or 0
if not id then return {registration, last, stale} end
local news = (id ~= known or registration ~= ARGV[8]) and field('phase') == 'holding'
return {registration, last, stale, id, field('phase'), field('kind'), field('from'), overdue() and 1 or 0, news and field('shard-keys')}`);

/** Deregisters a proxy. ARGV: proxy. */
export const LEAVE = locatorScript<null>(`
deregister(ARGV[3])`);

/**
 * Opens a batch. ARGV: owner, batch, lease, kind, from, to, shard keys, key names, job, the key of the set of
 * open buckets.
 */
export const BEGIN = locatorScript<[outcome: Buffer, ...indexes: number[]]>(`
local kind, from, to, job = ARGV[6], ARGV[7], ARGV[8], ARGV[11]
if isStale() then return {'stale'} end
if field('id') then return {overdue() and 'overdue' or 'busy'} end
if job ~= '' and redis.call('HGET', own('job'), 'id') ~= job then return {'ousted'} end
if kind == 'move' and redis.call('HEXISTS', own('closed'), to) == 1 and redis.call('SISMEMBER', ARGV[12], to) == 0 then
  return {'closed'}
end

local locations, elsewhere = unpacked(ARGV[9]), {'elsewhere'}
for i, shardKey in ipairs(locations) do locations[i] = ARGV[2] .. shardKey end
inRuns('MGET', kind == 'pause' and {} or locations, function(homes, before)
  for i = 1, #homes do
    if homes[i] ~= from then elsewhere[#elsewhere + 1] = before + i - 1 end
  end
end)
if #elsewhere > 1 then return elsewhere end

redis.call('DEL', own('in-use'))
redis.call('HSET', BATCH, 'id', ARGV[4], 'owner', ARGV[3], 'deposed', '', 'db', '', 'deadline', now + ARGV[5], 'phase', 'holding',
  'kind', kind, 'from', from, 'to', to, 'count', #locations, 'shard-keys', ARGV[9], 'names', ARGV[10])
log('hold')
return {'begun'}`);

/** Renews the lease on a batch. ARGV: owner, batch, lease. */
export const RENEW = locatorScript<null>(`
if owns(ARGV[3], ARGV[4]) and field('deadline') ~= '0' then redis.call('HSET', BATCH, 'deadline', now + ARGV[5]) end`);

/**
 * Counts the proxies that have not acknowledged the batch, and suspends silent proxies. ARGV: owner, batch,
 * the silence after which a proxy is suspended (0 for never). Returns the count, or -1 if the batch is lost,
 * followed by the suspended proxies.
 */
export const CHECK_ACKS = locatorScript<[awaited: number, ...suspended: Buffer[]]>(`
if not owns(ARGV[3], ARGV[4]) or field('phase') ~= 'holding' then return {-1} end
local awaited, silence = 0, tonumber(ARGV[5])
for _, proxy in ipairs(redis.call('HKEYS', own('proxies'))) do
  if redis.call('HGET', own('acks'), proxy) ~= ARGV[4] then
    if silence > 0 and now - (redis.call('HGET', own('heartbeats'), proxy) or 0) >= silence then
      deregister(proxy)
      redis.call('SADD', own('suspended'), proxy)
    else
      awaited = awaited + 1
    end
  end
end
return {awaited, unpack(redis.call('SMEMBERS', own('suspended')))}`);

/**
 * Removes fenced proxies from the set `suspended`. ARGV: owner, batch, proxies. Only the owner of the batch
 * suspends proxies, so none of these can have been suspended again meanwhile.
 */
export const FORGET_SUSPENDED = locatorScript<null>(`
if owns(ARGV[3], ARGV[4]) then redis.call('SREM', own('suspended'), unpack(ARGV, 5)) end`);

/** Adds keys to the batch record. ARGV: owner, batch, key names, and their database or '' for all databases. */
export const ADD_NAMES = locatorScript<number>(`
if not owns(ARGV[3], ARGV[4]) or field('phase') ~= 'holding' then return 0 end
redis.call('HSET', BATCH, 'names', field('names') .. ARGV[5], 'db', ARGV[6])
return 1`);

/**
 * Changes the locations, after which the batch cannot be undone. ARGV: owner, batch, and the shard keys whose
 * locations are to be removed, if any.
 */
export const SWITCH = locatorScript<number>(`
if not owns(ARGV[3], ARGV[4]) or field('phase') ~= 'holding' then return 0 end
local to = field('to')
if field('kind') == 'move' then
  local writes = {}
  for i, shardKey in ipairs(unpacked(field('shard-keys'))) do writes[2 * i - 1], writes[2 * i] = ARGV[2] .. shardKey, to end
  inRuns('MSET', writes)
else
  local shardKeys, locations, removed = unpacked(ARGV[5]), {}, 0
  for i, shardKey in ipairs(shardKeys) do locations[i] = ARGV[2] .. shardKey end
  inRuns('DEL', locations, function(count) removed = removed + count end)
  if removed > 0 and redis.call('EXISTS', own('locations')) == 1 then redis.call('DECRBY', own('locations'), removed) end
  for first = 1, #shardKeys * redis.call('EXISTS', own('groups')), 2000 do
    redis.call('SREM', own('groups'), unpack(shardKeys, first, math.min(first + 1999, #shardKeys)))
  end
end

-- SCAN goes through the roster in order, and so misses only a key that goes to an earlier bucket. Counting that as
-- a job makes it start another pass.
local source, target = field('from'), to
if field('kind') == 'mend' then source, target = target, source end
local function placeOf(bucket) return redis.call('LPOS', own('roster'), bucket) or 0 end
if to ~= '' and placeOf(target) < placeOf(source) and redis.call('DEL', own('scanned')) == 1 then
  redis.call('INCR', own('jobs'))
end
redis.call('INCR', own('changes'))
redis.call('HSET', BATCH, 'phase', 'switched')
log('switch')
return 1`);

/**
 * Gives up the batch if it is overdue or belongs to this owner, which releases its keys at once. The keys of
 * a `mend` batch stay held until the cleanup, because clients would see the partial copies. ARGV: owner.
 * Returns the batch's ID, kind, phase and buckets, for the cleanup.
 */
export const GIVE_UP = locatorScript<Buffer[]>(`
if not field('id') or not (field('owner') == ARGV[3] or overdue()) or isStale() then return {} end
if field('phase') == 'holding' and field('kind') ~= 'mend' then
  redis.call('HSET', BATCH, 'phase', 'undone')
  log('undo')
end
redis.call('HSET', BATCH, 'deadline', 0)
return redis.call('HMGET', BATCH, 'id', 'kind', 'phase', 'from', 'to')`);

/**
 * Takes over a batch that was given up. ARGV: owner, batch, lease, the batch's phase. Returns the batch's
 * earlier owners, key names and database.
 */
export const TAKE_OVER = locatorScript<Buffer[]>(`
if field('id') ~= ARGV[4] or field('phase') ~= ARGV[6] or not overdue() or isStale() then return {} end
redis.call('HSET', BATCH, 'deposed', field('deposed') .. ' ' .. field('owner'), 'owner', ARGV[3], 'deadline', now + ARGV[5])
return redis.call('HMGET', BATCH, 'deposed', 'names', 'db')`);

/** Closes a batch. ARGV: owner, batch. */
export const END = locatorScript<null>(`
if owns(ARGV[3], ARGV[4]) then
  log('end')
  redis.call('DEL', BATCH)
end`);

/**
 * Takes or renews the lease that lets one job run at a time. ARGV: job, lease, description, progress. If
 * another job has the lease, returns that job's description.
 */
export const HOLD_JOB = locatorScript<Buffer | null>(`
local JOB = own('job')
local holder = redis.call('HGET', JOB, 'id')
if holder and holder ~= ARGV[3] then return redis.call('HGET', JOB, 'description') end
if not holder then redis.call('INCR', own('jobs')) end
redis.call('HSET', JOB, 'id', ARGV[3], 'description', ARGV[5], 'progress', ARGV[6])
redis.call('PEXPIRE', JOB, ARGV[4])`);

/** Releases a job's lease. ARGV: job. */
export const END_JOB = locatorScript<null>(`
if redis.call('HGET', own('job'), 'id') == ARGV[3] then redis.call('DEL', own('job')) end`);

/**
 * Scans one page of locations. ARGV: cursor, pattern, count, bucket. Returns the next cursor, and the shard
 * keys that are located in the bucket.
 */
export const LOCATIONS_IN = locatorScript<[Buffer, Buffer]>(`
local page, found = redis.call('SCAN', ARGV[3], 'MATCH', ARGV[4], 'COUNT', ARGV[5]), {}
inRuns('MGET', page[2], function(homes, before)
  for i = 1, #homes do
    if homes[i] == ARGV[6] then found[#found + 1] = string.sub(page[2][before + i], #ARGV[2] + 1) end
  end
end)
return {page[1], pack(found)}`);

/** Records shard keys as groups, if they have a location. ARGV: shard keys. */
export const ADD_GROUPS = locatorScript<null>(`
for _, shardKey in ipairs(unpacked(ARGV[3])) do
  if redis.call('EXISTS', ARGV[2] .. shardKey) == 1 then redis.call('SADD', own('groups'), shardKey) end
end`);

/**
 * Marks a bucket as open, draining or drained. ARGV: the key of the set of open buckets, bucket, its new
 * state, a new ID for the deployment state. The new ID makes each proxy reread the lists of buckets at once.
 * That matters because a proxy writes back the lists that it last read when the locator loses them.
 */
export const SET_BUCKET_STATE = locatorScript<number>(`
local members, bucket, state = ARGV[3], ARGV[4], ARGV[5]
if redis.call('SET', own('state-id'), ARGV[6], 'XX') then
  redis.call('XADD', own('log'), 'MAXLEN', '~', ${LOG_LENGTH}, '*', 'event', 'state')
end
if state == 'open' then
  redis.call('HDEL', own('closed'), bucket)
  return redis.call('SADD', members, bucket)
end
if state == 'drained' and redis.call('SISMEMBER', members, bucket) == 1 then return 0 end
redis.call('SREM', members, bucket)
redis.call('HSET', own('closed'), bucket, state)
return 1`);
