/** Copies keys between two servers: small keys many at a time with DUMP and RESTORE, and big keys in pieces. */
import type { Redis } from 'ioredis';
import { bytesOf } from '../common/bytes.js';
import { OperatorError } from '../common/errors.js';
import { formatBytes } from '../common/format-bytes.js';
import { quote } from '../common/quote.js';
import { type BigKey, BigKeyCopy, CannotCopyInPieces } from './big-key.js';
import { footprintOf, readMemory } from './capacity.js';
import { CLOCK_TOLERANCE_MS, clockShift, LUA_CLOCK } from './clocks.js';
import { CopyTarget, writingScript } from './copy-target.js';
import { BIG_KEY_BYTES, COST, steps, walkingScript } from './walk.js';

/**
 * With more names than this, the target's memory usage is read while the source dumps, so the copy does not
 * wait for that read.
 */
const MANY_NAMES = 16;

/** A value above this size costs double, since the memory for each copy of it must come from the system. */
const SLOW_VALUE_BYTES = 64 * 1024;

/**
 * Dumps keys. ARGV[5]: the size above which a key is only listed in `big`. In the result, `time` is the
 * source's time, or 0 if no key expires.
 */
const DUMP = walkingScript<[keys: number, bytes: number, time: number, dumps: Buffer, big: number[]]>(`
${LUA_CLOCK}
local largest, dumps, big, bytes, expires = tonumber(ARGV[5]), {}, {}, 0, false
local db, index = walk(function(name, i, db)
  local size = sizeOf(name)
  if not size then return ${COST.absent} end
  if size > largest then
    for _, number in ipairs({i - 1, db, size}) do big[#big + 1] = number end
    return ${BIG_KEY_BYTES}
  end
  local at, value, n = expiry(name), redis.call('DUMP', name), #dumps
  if value then
    dumps[n + 1], dumps[n + 2], dumps[n + 3], dumps[n + 4] = tostring(db), name, at == 0 and '0' or timeText(at), value
    bytes, expires = bytes + size, expires or at > 0
  end
  return size > ${SLOW_VALUE_BYTES} and 2 * size or math.max(size, ${COST.key})
end)
return {db, index, #dumps / 4, bytes, expires and now() or 0, pack(dumps), big}`);

/**
 * Restores keys. ARGV[3...]: the dumps, whether to replace, how far the target's clock is ahead, and the
 * source's time, or 0 to skip the clock check. The script uses UNLINK, because RESTORE's REPLACE would block
 * every client while it frees a big key.
 */
const RESTORE = writingScript(`
local shift = tonumber(ARGV[5])
if ARGV[6] ~= '0' and math.abs(now() - ARGV[6] - shift) > ${CLOCK_TOLERANCE_MS} then return {'clock'} end
local dumps = unpacked(ARGV[3])
for i = 1, #dumps, 4 do
  local name, at = dumps[i + 1], dumps[i + 2]
  use(dumps[i])
  if ARGV[4] == '1' then redis.call('UNLINK', name) end
  redis.call('RESTORE', name, (at == '0' or shift == 0) and at or timeText(at + shift), dumps[i + 3], 'ABSTTL')
end
return {'done'}`);

export interface CopyOptions {
  /** If set, only keys in this database are copied. */
  readonly db?: number;
  readonly replace?: boolean;
  /** The target may evict other keys to make room. */
  readonly allowEviction?: boolean | undefined;
}

export interface CopyObserver {
  /** The target's name, for messages. */
  readonly target: string;
  /** Called after each step, with the number of bytes written. The copy continues when the result resolves. */
  afterStep(bytes: number): Promise<void> | void;
  /** Called before a big key is copied in one step, which blocks both servers. */
  copyingWhole(key: BigKey, reason: string): void;
}

const NO_OBSERVER: CopyObserver = { target: 'the target', afterStep() {}, copyingWhole() {} };

/** Copies keys from one server to another, and corrects their expiry times if the two clocks differ. */
class Copy {
  private readonly target: CopyTarget;
  private clockShiftMs = 0;

  constructor(
    private readonly source: Redis,
    to: Redis,
    private readonly options: CopyOptions,
    private readonly observer: CopyObserver,
  ) {
    this.target = new CopyTarget(to, observer.target, options.allowEviction ?? false);
  }

  /** Copies keys, and returns how many it copied. A key that takes more memory than `largest` is copied in pieces. */
  async keys(names: readonly string[], db: number | undefined, largest: number): Promise<number> {
    const { source, target, observer } = this;
    let reading = names.length > MANY_NAMES ? readMemory(target.redis) : undefined;
    reading?.catch(() => {});
    let copied = 0;
    for await (const { first, result } of steps(source, DUMP, names, db, largest)) {
      const [keys, bytes, time, dumps, big] = result;
      const restore = (checkedTime: number): Promise<string> =>
        target.write(
          RESTORE,
          [dumps, this.options.replace ? 1 : 0, this.clockShiftMs, checkedTime],
          footprintOf({ keys, bytes }),
          reading,
        );
      // A slow transfer looks like a target clock that is ahead, so measure the real difference and retry.
      if (keys > 0 && (await restore(time)) === 'clock') {
        this.clockShiftMs = await clockShift(source, target.redis);
        await restore(0);
      }
      reading = undefined;
      copied += keys;
      await observer.afterStep(dumps.length);
      for (let i = 0; i < big.length; i += 3) {
        const [index, db, bytes] = big.slice(i, i + 3) as [number, number, number];
        copied += await this.bigKey({ name: names[first + index] as string, db, bytes });
      }
    }
    return copied;
  }

  private async bigKey(key: BigKey): Promise<number> {
    const { source, target, observer } = this;
    try {
      const pieces = new BigKeyCopy(source, target, key, (bytes) => observer.afterStep(bytes));
      return (await pieces.run(this.options.replace ?? false)) ? 1 : 0;
    } catch (error) {
      if (!(error instanceof CannotCopyInPieces)) throw error;
      return this.whole(key, error);
    }
  }

  private whole(key: BigKey, { message, bytes, maxWholeBytes }: CannotCopyInPieces): Promise<number> {
    if (bytes > maxWholeBytes) {
      throw new OperatorError(
        `${quote(bytesOf(key.name))} cannot move in pieces, because ${message}. It takes ${formatBytes(bytes)}, ` +
          `and at most ${formatBytes(maxWholeBytes)} can move in one step`,
      );
    }
    this.observer.copyingWhole({ ...key, bytes }, message);
    return this.keys([key.name], key.db, Number.MAX_SAFE_INTEGER);
  }
}

/** Copies the keys with these names, and returns how many it copied. */
export function copy(
  from: Redis,
  to: Redis,
  names: readonly string[],
  options: CopyOptions = {},
  observer: CopyObserver = NO_OBSERVER,
): Promise<number> {
  return new Copy(from, to, options, observer).keys(names, options.db, BIG_KEY_BYTES);
}
