import { LRUCache } from 'lru-cache';
import type { Bucket } from '../topology/bucket.js';
import { type Known, NEVER } from './entry.js';

/** What an entry costs beyond the bytes of its key and value. */
const OVERHEAD = 200;

/** A period in which one connection was notified of every change to the keys that it had read. */
export interface Coverage {
  readonly bucket: Bucket;
  /** False once a notification may have been missed. */
  isWhole: boolean;
}

export interface Remembered {
  /** The value as a latin1 string. A Buffer would retain the whole slab that it was cut from. */
  value: string | undefined;
  /** Undefined until Redis has reported the expiry. */
  expiresAt: number | undefined;
  /** Undefined while Redis would not report a change to the key. */
  coverage: Coverage | undefined;
  /** The latest check of the value against Redis, while that check is unanswered. */
  check: { readonly hasRead: boolean } | undefined;
}

const isPast = ({ expiresAt }: Remembered, now: number): boolean =>
  expiresAt !== undefined && expiresAt <= now;

/** Counts the commands in flight on one key. */
interface Traffic {
  commands: number;
  writes: number;
  /** Increases with each write of a value. */
  stamp: number;
  /** How many accesses have begun, and the number of the latest access that changed the expiry. */
  begun: number;
  retimed: number;
  /** The sender of the writes in flight. Undefined if there are several senders, whose order is unknown. */
  writer: object | undefined;
}

export type Use = 'read' | 'write' | 'expiry';

/** One command's use of one key. */
export interface Visit {
  readonly id: string;
  readonly use: Use;
  readonly traffic: Traffic;
  readonly number: number;
  /** The key's write version when the access began, or -1 if the access overlaps another client's write. */
  readonly stamp: number;
  readonly era: number;
}

/**
 * Caches recently read and written strings. A value is served only while Redis would report a change: see
 * Tracker.
 *
 * A reply is cached only if no other write to its key overlapped it. A change of expiry invalidates only the
 * earlier commands that end after it, so that a pipelined GET and EXPIRE both count.
 */
export class Memory {
  private readonly cache: LRUCache<string, Remembered> | undefined;
  private readonly traffic = new Map<string, Traffic>();
  /** How many commands such as FLUSHDB and SWAPDB are in flight, and how often one has begun or ended. */
  private upheavals = 0;
  private era = 0;

  /** Creates a cache of at most `maxSize` bytes. A `maxSize` of 0 turns the cache off. */
  constructor(maxSize: number) {
    if (maxSize === 0) return;
    this.cache = new LRUCache({
      maxSize,
      // One large value must not push all the others out.
      maxEntrySize: Math.ceil(maxSize / 8),
      sizeCalculation: ({ value }, id) => id.length + (value?.length ?? 0) + OVERHEAD,
    });
  }

  get isOn(): boolean {
    return this.cache !== undefined;
  }

  get bytes(): number {
    return this.cache?.calculatedSize ?? 0;
  }

  /** Returns the cached state of the key, and the bucket that it came from. */
  get(id: string): (Known & { readonly bucket: Bucket }) | undefined {
    if (this.upheavals > 0 || this.traffic.get(id)?.writes) return undefined;
    const found = this.cache?.get(id);
    if (found?.expiresAt === undefined || !found.coverage?.isWhole) return undefined;
    const value = found.value === undefined ? undefined : Buffer.from(found.value, 'latin1');
    return { value, expiresAt: found.expiresAt, bucket: found.coverage.bucket };
  }

  begin(id: string, use: Use, sender: object): Visit {
    let traffic = this.traffic.get(id);
    if (traffic === undefined) {
      traffic = { commands: 0, writes: 0, stamp: 0, begun: 0, retimed: 0, writer: undefined };
      this.traffic.set(id, traffic);
    }
    const isClear = traffic.writes === 0 || traffic.writer === sender;
    traffic.commands++;
    if (use !== 'read') {
      traffic.writes++;
      traffic.writer = isClear ? sender : undefined;
    }
    if (use === 'write') traffic.stamp++;
    return { id, use, traffic, number: ++traffic.begun, stamp: isClear ? traffic.stamp : -1, era: this.era };
  }

  /**
   * Returns whether the reply may be cached. `ran` is false only when the command certainly had no effect.
   * After a write that ran, the caller must update the key or forget it.
   */
  end({ id, use, traffic, number, stamp, era }: Visit, ran: boolean): boolean {
    if (--traffic.commands === 0) this.traffic.delete(id);
    if (use !== 'read') traffic.writes--;
    if (!ran || number < traffic.retimed) return false;
    if (use === 'expiry') traffic.retimed = number;
    return stamp === traffic.stamp && era === this.era && this.upheavals === 0;
  }

  beginUpheaval(): void {
    this.upheavals++;
    this.era++;
  }

  endUpheaval(ran: boolean): void {
    this.upheavals--;
    this.era++;
    if (ran) this.cache?.clear();
  }

  /** Caches a value that has yet to be checked. Returns undefined if the value is too large. */
  set(id: string, value: string | undefined, expiresAt: number | undefined): Remembered | undefined {
    const found = this.cache?.get(id);
    if (found === undefined || found.value?.length !== value?.length)
      return this.cache?.set(id, { value, expiresAt, coverage: undefined, check: undefined }).peek(id);
    // The size is the same, so the entry is reused. Keeping an equal string avoids garbage in the old
    // generation.
    if (found.value !== value) found.value = value;
    found.expiresAt = expiresAt;
    found.coverage = undefined;
    found.check = undefined;
    return found;
  }

  /** Whether this exact value is cached or being checked. The call marks the key as recently used. */
  holds(id: string, value: string | undefined, now: number): boolean {
    const found = this.cache?.get(id);
    if (found === undefined || found.value !== value || isPast(found, now)) return false;
    return found.check !== undefined || found.coverage?.isWhole === true;
  }

  /**
   * Applies a new expiry. Returns undefined unless an unexpired value is cached, since Redis then has another
   * value.
   */
  changeExpiry(id: string, expiresAt: number, now: number): Remembered | undefined {
    const found = this.cache?.get(id);
    if (found?.value === undefined || isPast(found, now)) return undefined;
    return expiresAt <= now ? this.set(id, undefined, NEVER) : this.set(id, found.value, undefined);
  }

  /**
   * Handles Redis's notice that the key changed in this bucket. Returns true if the entry had expired anyway.
   */
  invalidate(id: string, bucket: Bucket, now: number): boolean {
    const found = this.cache?.peek(id);
    // A check that has yet to read the key will see the change.
    if (found?.coverage?.bucket !== bucket || found.check?.hasRead === false) return false;
    found.coverage = undefined;
    found.check = undefined;
    // The change may be this proxy's own EXPIRE, which needs the value.
    return !this.traffic.get(id)?.writes && this.discard(id, found, now);
  }

  /** Forgets the key if `entry` is still its entry. Returns true if that entry had expired anyway. */
  discard(id: string, entry: Remembered, now: number): boolean {
    if (this.cache?.peek(id) !== entry) return false;
    this.forget(id);
    return isPast(entry, now);
  }

  /** Forgets the key unless the cache would serve this value. */
  forgetUnless(id: string, value: string | undefined, now: number): void {
    const found = this.cache?.get(id);
    if (found !== undefined && (isPast(found, now) ? undefined : found.value) !== value) this.forget(id);
  }

  forget(id: string): void {
    this.cache?.delete(id);
  }
}
