/**
 * Compares the clocks of two servers. Expiry times are absolute, so a target whose clock is ahead would
 * expire keys early.
 */
import type { Redis } from 'ioredis';

/** Clocks that are closer than this count as equal, and expiry times are then copied exactly. */
export const CLOCK_TOLERANCE_MS = 100;
const READINGS = 3;

export const LUA_CLOCK = `
local function now()
  local time = redis.call('TIME')
  return time[1] * 1000 + math.floor(time[2] / 1000)
end
local function expiry(name)
  local at = redis.pcall('PEXPIRETIME', name)
  if type(at) == 'number' then return math.max(at, 0) end
  local left = redis.call('PTTL', name)
  return left < 0 and 0 or now() + left
end
-- A Lua number rounds the latest possible time up, to one that Redis refuses.
local function timeText(at) return string.format('%.0f', math.min(math.max(at, 1), 2 ^ 63 - 1024)) end`;

async function timeOf(redis: Redis): Promise<number> {
  const [seconds, micros] = await redis.time();
  return Number(seconds) * 1000 + Number(micros) / 1000;
}

/**
 * Returns how many milliseconds the target's clock is ahead of the source's, or 0 unless the clocks certainly differ.
 */
export async function clockShift(source: Redis, target: Redis): Promise<number> {
  // Each reading of the target lies between two readings of the source, which bounds the difference on both sides.
  let [min, max] = [Number.NEGATIVE_INFINITY, Number.POSITIVE_INFINITY];
  let before = await timeOf(source);
  for (let reading = 0; reading < READINGS; reading++) {
    const time = await timeOf(target);
    const after = await timeOf(source);
    [min, max] = [Math.max(min, time - after), Math.min(max, time - before)];
    if (min <= CLOCK_TOLERANCE_MS && max >= -CLOCK_TOLERANCE_MS) return 0;
    before = after;
  }
  return Math.round((min + max) / 2);
}
