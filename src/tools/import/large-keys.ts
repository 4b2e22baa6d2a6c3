import { LRUCache } from 'lru-cache';
import type { RequestFrame } from '../../resp/request-frame.js';
import type { DumpedKey } from './mirror.js';

/** Up to this size, copying a key costs about as much as a command does. */
const LARGE_BYTES = 4096;
const MAX_CACHE_BYTES = 16 * 1024 * 1024;
const ENTRY_BYTES = 100;
/** The margin allows for the target's clock being ahead of this machine's. */
const CLOCK_MARGIN_MS = 10_000;

/** Single-key commands whose effect depends only on the key's value, and which cannot make the key expire sooner. */
const IN_PLACE = new Set(
  `append setrange setbit bitfield pfadd persist
  lpush rpush lpushx rpushx lpop rpop linsert lset lrem ltrim
  hset hmset hsetnx hdel hincrby sadd srem geoadd
  zadd zincrby zrem zpopmin zpopmax zremrangebyscore zremrangebyrank zremrangebylex
  xadd xdel xtrim xack xclaim xsetid xgroup`.split(/\s+/),
);

const idOf = (db: number, key: Buffer): string => `${db}:${key.toString('latin1')}`;

/**
 * Remembers the imported keys that are too large to copy on each change, each with a time before which the
 * target will not expire it. Forgetting a key costs only one more copy.
 */
export class LargeKeys {
  private readonly deadlines = new LRUCache<string, number>({
    maxSize: MAX_CACHE_BYTES,
    sizeCalculation: (_, id) => id.length + ENTRY_BYTES,
  });

  /** Records that the target now has exactly this value. */
  copied(db: number, { key, payload, deadline }: DumpedKey): void {
    if (payload === null || payload.length < LARGE_BYTES) this.forget(db, key);
    else this.deadlines.set(idOf(db, key), deadline || Number.POSITIVE_INFINITY);
  }

  forget(db: number, key: Buffer): void {
    if (this.deadlines.size > 0) this.deadlines.delete(idOf(db, key));
  }

  /**
   * Returns the time until which these commands have the same effect in the target as in the source, or 0 if
   * the key must be copied. After that time the target may have expired the key, and the commands would start
   * from an empty value.
   */
  replayableUntil(db: number, key: Buffer, commands: readonly RequestFrame[]): number {
    if (this.deadlines.size === 0) return 0;
    const id = idOf(db, key);
    let deadline = this.deadlines.get(id);
    if (deadline === undefined) return 0;
    let earliest = deadline;
    for (const frame of commands) {
      const name = frame.word(0);
      if (name === 'pexpireat') deadline = Number(frame.text(2));
      else if (name === 'persist') deadline = Number.POSITIVE_INFINITY;
      else if (!IN_PLACE.has(name)) return 0;
      earliest = Math.min(earliest, deadline);
    }
    this.deadlines.set(id, deadline);
    return earliest - CLOCK_MARGIN_MS;
  }
}
