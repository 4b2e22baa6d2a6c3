/** Lists the keys of a bucket, in every database. */
import type { Redis } from 'ioredis';
import { keyspaceOf } from '../common/info.js';
import { Lua } from '../routing/locator/lua.js';
import { LUA_PACKING, unpack } from './packing.js';

const SCAN = new Lua<[Buffer, Buffer]>(
  `${LUA_PACKING}
redis.call('SELECT', ARGV[1])
local page = redis.call('SCAN', ARGV[2], 'MATCH', ARGV[3], 'COUNT', ARGV[4])
return {page[1], pack(page[2])}`,
  'bytes',
);

/** The position of a scan. It is valid only for the Redis process that returned it. */
export interface ScanPosition {
  readonly db: number;
  readonly cursor: string;
}

export const SCAN_START: ScanPosition = { db: 0, cursor: '0' };

export interface ScanPage {
  readonly db: number;
  /** The matching key names, as latin1 strings. There may be none. */
  readonly names: string[];
  /** Where the next page begins. */
  readonly next: ScanPosition;
}

/** Yields the matching key names, a page at a time. `count` is the COUNT argument of SCAN. */
export async function* scanNames(
  redis: Redis,
  pattern: Buffer,
  count: number,
  from: ScanPosition = SCAN_START,
): AsyncGenerator<ScanPage> {
  for (const db of keyspaceOf(await redis.info('keyspace')).keys()) {
    if (db < from.db) continue;
    let cursor = db === from.db ? from.cursor : '0';
    do {
      const [next, names] = await SCAN.run(redis, [], [db, cursor, pattern, count]);
      cursor = next.toString();
      yield { db, names: unpack(names), next: { db: cursor === '0' ? db + 1 : db, cursor } };
    } while (cursor !== '0');
  }
}
