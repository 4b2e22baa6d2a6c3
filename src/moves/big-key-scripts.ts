/**
 * The scripts that copy one big key. The source turns each piece into the commands that build it, and the
 * target runs those commands. A list of commands is flat: for each command, its number of words, its name,
 * and its arguments without the key.
 */
import { Lua } from '../routing/locator/lua.js';
import { LUA_CLOCK } from './clocks.js';
import { writingScript } from './copy-target.js';
import { LUA_PACKING } from './packing.js';

/** A piece ends when it reaches this size or `PIECE_ELEMENTS`. An element is never split. */
export const PIECE_BYTES = 512 * 1024;
const PIECE_ELEMENTS = 2000;
/** The number of a stream's pending entries in one piece. Each entry takes two commands. */
const MAX_PIECE_PENDING = 500;
/** A piece with a word above this size is not packed, since packing would copy the word twice more. */
const LARGE_WORD_BYTES = 64 * 1024;
export const LAST_STREAM_ID = '18446744073709551615-18446744073709551615';

/** Builds a script that works on one key, and returns nil if the key does not exist. ARGV: database, key. */
const onKey = <Result>(body: string): Lua<Result | null> =>
  new Lua(
    `${LUA_PACKING}${LUA_CLOCK}
local name = ARGV[2]
redis.call('SELECT', ARGV[1])
if redis.call('EXISTS', name) == 0 then return false end
${body}`,
    'bytes',
  );

/** Runs a command if the key exists. ARGV[3...]: the command, with all its arguments. */
export const RUN_IF_EXISTS = onKey<[reply: unknown]>('return {redis.call(unpack(ARGV, 3))}');

/**
 * Returns the key's expiry time, or '0' for none, and its size. The size uses more samples than the estimate
 * that classed the key as big.
 */
export const DESCRIBE = onKey<[expiry: Buffer, bytes: number]>(`
local at = expiry(name)
return {at == 0 and '0' or timeText(at), redis.call('MEMORY', 'USAGE', name, 'SAMPLES', 2000)}`);

export type Piece = [
  /** Where the next piece begins. Empty after the last piece. */
  cursor: Buffer,
  elements: number,
  /** 1 when some of the hash's fields expire. */
  fieldsExpire: number,
  /** The commands that build the piece, either as one packed list or as separate words. */
  commands: Buffer[],
];

/**
 * Reads one piece. ARGV[3...]: the key's type or `pending`, the cursor ('' at first), the maximum number of elements to
 * read with one command, how far the target's clock is ahead, and the consumer group for `pending`.
 */
export const READ = onKey<Piece>(`
local kind, cursor, longestRun, shift = ARGV[3], ARGV[4], tonumber(ARGV[5]), tonumber(ARGV[6])
local words, elements, bytes, large, fieldsExpire = {}, 0, 0, false, 0

local function emit(command, list, first, last)
  first, last = first or 1, last or #list
  local n = #words + 2
  words[n - 1], words[n] = tostring(last - first + 2), command
  for i = first, last do
    words[n + i - first + 1] = list[i]
    large = large or #list[i] > ${LARGE_WORD_BYTES}
  end
end
local function emitAll(command, list)
  for first = 1, #list, 2000 do emit(command, list, first, math.min(first + 1999, #list)) end
end
local function append(list, more)
  for _, word in ipairs(more) do list[#list + 1], bytes = word, bytes + #word end
end
-- No command tells the size of an element before it is read. So runs are short, and shortest after large elements.
local function fill(readRun)
  local run, runs = 1, 0
  repeat
    local before = bytes
    readRun(run)
    run, runs = bytes - before < ${LARGE_WORD_BYTES} and math.min(2 * run, longestRun) or 1, runs + 1
  until cursor == '' or bytes >= ${PIECE_BYTES} or math.max(elements, runs) >= ${PIECE_ELEMENTS}
end
local function scan(command, width)
  local found = {}
  fill(function(run)
    local page = redis.call(command, name, cursor == '' and '0' or cursor, 'COUNT', run)
    append(found, page[2])
    cursor, elements = page[1] == '0' and '' or page[1], #found / width
  end)
  return found
end
local function range(command, width, ...)
  local found, start, options = {}, tonumber(cursor) or 0, {...}
  fill(function(run)
    local page = redis.call(command, name, start + elements, start + elements + run - 1, unpack(options))
    append(found, page)
    elements = #found / width
    cursor = #page < run * width and '' or start + elements
  end)
  return found
end
local function after(page, count)
  local id = #page == count and page[count][1]
  return id and id ~= '${LAST_STREAM_ID}' and '(' .. id or ''
end

local read = {}
-- A string gets its full length at first, because one that grows is copied whole again and again.
function read.string()
  local start = tonumber(cursor) or 0
  local part = redis.call('GETRANGE', name, start, start + ${PIECE_BYTES - 1})
  if start == 0 and #part > 0 then emit('SETRANGE', {tostring(redis.call('STRLEN', name) - 1), '\\0'}) end
  if start == 0 and #part == 0 then emit('APPEND', {''}) else emit('SETRANGE', {tostring(start), part}) end
  cursor = #part < ${PIECE_BYTES} and '' or start + #part
end
function read.list() emitAll('RPUSH', range('LRANGE', 1)) end
function read.set() emitAll('SADD', scan('SSCAN', 1)) end
-- A score stays the text that Redis gave, which has every digit.
function read.zset()
  local found = range('ZRANGE', 2, 'WITHSCORES')
  for i = 1, #found, 2 do found[i], found[i + 1] = found[i + 1], found[i] end
  emitAll('ZADD', found)
end
function read.hash()
  local found = scan('HSCAN', 2)
  emitAll('HSET', found)
  for first = 1, #found, 4000 do
    local fields = {}
    for i = first, math.min(first + 3999, #found), 2 do fields[#fields + 1] = found[i] end
    local times = redis.pcall('HPEXPIRETIME', name, 'FIELDS', #fields, unpack(fields))
    -- Fields cannot expire on a server that lacks the command.
    if times.err and string.find(string.lower(times.err), 'unknown') then return end
    if times.err then error(times) end
    for i, at in ipairs(times) do
      if at ~= -1 then
        emit('HPEXPIREAT', {timeText(at < 0 and 1 or at + shift), 'FIELDS', '1', fields[i]})
        fieldsExpire = 1
      end
    end
  end
end
function read.stream()
  fill(function(run)
    local page = redis.call('XRANGE', name, cursor == '' and '-' or cursor, '+', 'COUNT', run)
    for _, entry in ipairs(page) do
      local arguments = {entry[1]}
      append(arguments, entry[2])
      emit('XADD', arguments)
      elements = elements + #entry[2] / 2
    end
    cursor = after(page, run)
  end)
end
-- An entry stays pending after it is deleted, but only one that exists can be claimed. So each is claimed as a
-- placeholder in the stream while that is still empty, and the stream is then wound back for the real entries.
function read.pending()
  local group, time = ARGV[7], now() + shift
  local page = redis.call('XPENDING', name, group, cursor == '' and '-' or cursor, '+', ${MAX_PIECE_PENDING})
  for _, entry in ipairs(page) do
    emit('XADD', {entry[1], '', ''})
    emit('XCLAIM', {group, entry[2], '0', entry[1], 'TIME', timeText(time - entry[3]),
      'RETRYCOUNT', string.format('%.0f', entry[4]), 'FORCE', 'JUSTID'})
  end
  emit('XTRIM', {'MAXLEN', '0'})
  emit('XSETID', {'0-0'})
  cursor, elements = after(page, ${MAX_PIECE_PENDING}), #page
end

read[kind]()
return {tostring(cursor), elements, fieldsExpire, (large or #words == 0) and words or {pack(words)}}`);

/**
 * Writes one piece. ARGV[3...]: database, key, whether an earlier piece was written, the expiry time, how far
 * the target's clock is ahead, and the commands. The first piece sets the expiry time, so the copy never
 * lacks one. A copy that has since expired or been evicted is not created again.
 */
export const WRITE = writingScript(`
local name, begun, at, shift = ARGV[4], ARGV[5] == '1', ARGV[6], tonumber(ARGV[7])
use(ARGV[3])
at = at ~= '0' and timeText(at + shift)
if begun and redis.call('EXISTS', name) == 0 then return {at and tonumber(at) <= now() and 'expired' or 'lost'} end
local words, i = ARGV, 8
if #ARGV == 8 then words, i = unpacked(ARGV[8]), 1 end
while i <= #words do
  local command, last = words[i + 1], i + words[i]
  if command == 'XGROUP' then
    redis.call(command, words[i + 2], name, unpack(words, i + 3, last))
  else
    redis.call(command, name, unpack(words, i + 2, last))
  end
  i = last + 1
end
if at and not begun then redis.call('PEXPIREAT', name, at) end
return {'done'}`);
