import type { Redis } from 'ioredis';
import { Lua } from '../routing/locator/lua.js';
import { type MemoryReport, memoryOf } from '../routing/locator/memory-sampler.js';
import { LUA_CAPACITY, noRoom, readMemory, usableRoom } from './capacity.js';
import { LUA_CLOCK } from './clocks.js';
import { LUA_PACKING } from './packing.js';
import { LUA_SELECT } from './walk.js';

/** A request up to this size fits in the reserve. A larger one could cause an eviction merely by arriving. */
const HARMLESS_REQUEST_BYTES = 64 * 1024;

export type WritingScript = Lua<[outcome: Buffer, info?: Buffer]>;

/** ARGV: the bytes needed, whether the server may evict, and then the body's own. The body returns its outcome. */
export const writingScript = (body: string): WritingScript =>
  new Lua(
    `${LUA_PACKING}${LUA_SELECT}${LUA_CLOCK}${LUA_CAPACITY}
local info = lacksRoom(tonumber(ARGV[1]), ARGV[2] == '1')
if info then return {'full', info} end
${body}`,
    'bytes',
  );

/** The server that keys are copied to. It is given nothing that it has no room for. */
export class CopyTarget {
  constructor(
    readonly redis: Redis,
    readonly name: string,
    private readonly allowEviction: boolean,
  ) {}

  async assertRoom(need: number, reading: Promise<MemoryReport> = readMemory(this.redis)): Promise<void> {
    const memory = await reading;
    if (need > usableRoom(memory, this.allowEviction)) throw noRoom(need, new Map([[this.name, memory]]));
  }

  /**
   * Returns the script's outcome. `growth` is the memory that the written data takes. `reading` is one of the
   * target's memory that was begun while the source was read.
   */
  async write(
    script: WritingScript,
    args: readonly (string | number | Buffer)[],
    growth: number,
    reading?: Promise<MemoryReport>,
  ): Promise<string> {
    const length = args.reduce<number>((sum, arg) => sum + (Buffer.isBuffer(arg) ? arg.length : 0), 0);
    // The data is held once more for the replicas, and once as the request.
    const need = Math.ceil(growth + length);
    if (length > HARMLESS_REQUEST_BYTES) await this.assertRoom(need + length, reading);
    const [outcome, info] = await script.run(this.redis, [], [need, this.allowEviction ? 1 : 0, ...args]);
    if (info !== undefined) throw noRoom(need, new Map([[this.name, memoryOf(info.toString())]]));
    return outcome.toString();
  }
}
