import type { Redis } from 'ioredis';
import { Lua } from '../routing/locator/lua.js';
import { type MemoryReport, memoryOf } from '../routing/locator/memory-sampler.js';
import { LUA_CAPACITY, noRoomError, readMemory, usableRoom } from './capacity.js';
import { LUA_CLOCK } from './clocks.js';
import { LUA_PACKING } from './packing.js';
import { LUA_SELECT } from './walk.js';

/**
 * A request up to this size fits in the target's memory reserve. A larger request could cause an eviction
 * merely by arriving.
 */
const MAX_UNCHECKED_REQUEST_BYTES = 64 * 1024;

export type WritingScript = Lua<[outcome: Buffer, info?: Buffer]>;

/**
 * Builds a script that checks for room and then runs `body`, which returns the outcome. ARGV: the bytes
 * needed, whether the server may evict, and then the arguments of `body`.
 */
export const writingScript = (body: string): WritingScript =>
  new Lua(
    `${LUA_PACKING}${LUA_SELECT}${LUA_CLOCK}${LUA_CAPACITY}
local info = lacksRoom(tonumber(ARGV[1]), ARGV[2] == '1')
if info then return {'full', info} end
${body}`,
    'bytes',
  );

/** The server that keys are copied to. Each write first checks that the server has room. */
export class CopyTarget {
  constructor(
    readonly redis: Redis,
    readonly name: string,
    private readonly allowEviction: boolean,
  ) {}

  async assertRoom(need: number, reading: Promise<MemoryReport> = readMemory(this.redis)): Promise<void> {
    const memory = await reading;
    if (need > usableRoom(memory, this.allowEviction))
      throw noRoomError(need, new Map([[this.name, memory]]));
  }

  /**
   * Runs a script on the target, and returns its outcome. `growth` is the memory that the written data takes.
   * `reading` is a read of the target's memory usage that the caller started while it read the source.
   */
  async write(
    script: WritingScript,
    args: readonly (string | number | Buffer)[],
    growth: number,
    reading?: Promise<MemoryReport>,
  ): Promise<string> {
    const length = args.reduce<number>((sum, arg) => sum + (Buffer.isBuffer(arg) ? arg.length : 0), 0);
    // Redis also buffers the data once for the replicas, and once as the request.
    const need = Math.ceil(growth + length);
    if (length > MAX_UNCHECKED_REQUEST_BYTES) await this.assertRoom(need + length, reading);
    const [outcome, info] = await script.run(this.redis, [], [need, this.allowEviction ? 1 : 0, ...args]);
    if (info !== undefined) throw noRoomError(need, new Map([[this.name, memoryOf(info.toString())]]));
    return outcome.toString();
  }
}
