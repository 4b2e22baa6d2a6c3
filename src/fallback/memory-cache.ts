import { LRUCache } from 'lru-cache';
import type { Bucket } from '../topology/bucket.js';
import { type KeyState, NEVER } from './entry.js';

/** What an entry costs beyond the bytes of its key and value. */
const OVERHEAD_BYTES = 200;

/** A period in which one connection was notified of every change to the keys that it had read. */
export interface TrackingPeriod {
  readonly bucket: Bucket;
  /** False once a notification may have been missed. */
  isUnbroken: boolean;
}

export interface CacheEntry {
  /** The value as a latin1 string. A Buffer would retain the whole slab that it was cut from. */
  value: string | undefined;
  /** Undefined until Redis has reported the expiry. */
  expiresAt: number | undefined;
  /** Undefined while Redis would not report a change to the key. */
  period: TrackingPeriod | undefined;
  /** The latest check of the value against Redis, while that check is unanswered. */
  check: { readonly hasRead: boolean } | undefined;
}

const isExpired = ({ expiresAt }: CacheEntry, now: number): boolean =>
  expiresAt !== undefined && expiresAt <= now;

/** Counts the commands in flight on one key. */
interface KeyActivity {
  commands: number;
  writes: number;
  /** Increases with each write of a value. */
  writeVersion: number;
  /** How many accesses have begun, and the number of the latest access that changed the expiry. */
  begun: number;
  lastExpiryChange: number;
  /** The sender of the writes in flight. Undefined if there are several senders, whose order is unknown. */
  writer: object | undefined;
}

export type AccessKind = 'read' | 'write' | 'expiry';

/** One command's use of one key. */
export interface KeyAccess {
  readonly id: string;
  readonly kind: AccessKind;
  readonly activity: KeyActivity;
  readonly number: number;
  /** The key's write version when the access began, or -1 if the access overlaps another client's write. */
  readonly writeVersion: number;
  readonly flushEpoch: number;
}

/**
 * Caches recently read and written strings. A value is served only while Redis would report a change: see Tracker.
 *
 * A reply is cached only if no other write to its key overlapped it. A change of expiry invalidates only the
 * earlier commands that end after it, so that a pipelined GET and EXPIRE both count.
 */
export class MemoryCache {
  private readonly cache: LRUCache<string, CacheEntry> | undefined;
  private readonly activity = new Map<string, KeyActivity>();
  /** How many commands such as FLUSHDB and SWAPDB are in flight, and how often one has begun or ended. */
  private flushesInFlight = 0;
  private flushEpoch = 0;

  /** Creates a cache of at most `maxSize` bytes. A `maxSize` of 0 turns the cache off. */
  constructor(maxSize: number) {
    if (maxSize === 0) return;
    this.cache = new LRUCache({
      maxSize,
      // One large value must not push all the others out.
      maxEntrySize: Math.ceil(maxSize / 8),
      sizeCalculation: ({ value }, id) => id.length + (value?.length ?? 0) + OVERHEAD_BYTES,
    });
  }

  get isOn(): boolean {
    return this.cache !== undefined;
  }

  get bytes(): number {
    return this.cache?.calculatedSize ?? 0;
  }

  /** Returns the cached state of the key, and the bucket that it came from. */
  get(id: string): (KeyState & { readonly bucket: Bucket }) | undefined {
    if (this.flushesInFlight > 0 || this.activity.get(id)?.writes) return undefined;
    const found = this.cache?.get(id);
    if (found?.expiresAt === undefined || !found.period?.isUnbroken) return undefined;
    const value = found.value === undefined ? undefined : Buffer.from(found.value, 'latin1');
    return { value, expiresAt: found.expiresAt, bucket: found.period.bucket };
  }

  begin(id: string, kind: AccessKind, sender: object): KeyAccess {
    let activity = this.activity.get(id);
    if (activity === undefined) {
      activity = {
        commands: 0,
        writes: 0,
        writeVersion: 0,
        begun: 0,
        lastExpiryChange: 0,
        writer: undefined,
      };
      this.activity.set(id, activity);
    }
    const isClear = activity.writes === 0 || activity.writer === sender;
    activity.commands++;
    if (kind !== 'read') {
      activity.writes++;
      activity.writer = isClear ? sender : undefined;
    }
    if (kind === 'write') activity.writeVersion++;
    return {
      id,
      kind,
      activity,
      number: ++activity.begun,
      writeVersion: isClear ? activity.writeVersion : -1,
      flushEpoch: this.flushEpoch,
    };
  }

  /**
   * Returns whether the reply may be cached. `ran` is false only when the command certainly had no effect.
   * After a write that ran, the caller must update the key or forget it.
   */
  end({ id, kind, activity, number, writeVersion, flushEpoch }: KeyAccess, ran: boolean): boolean {
    if (--activity.commands === 0) this.activity.delete(id);
    if (kind !== 'read') activity.writes--;
    if (!ran || number < activity.lastExpiryChange) return false;
    if (kind === 'expiry') activity.lastExpiryChange = number;
    return (
      writeVersion === activity.writeVersion && flushEpoch === this.flushEpoch && this.flushesInFlight === 0
    );
  }

  beginFlush(): void {
    this.flushesInFlight++;
    this.flushEpoch++;
  }

  endFlush(ran: boolean): void {
    this.flushesInFlight--;
    this.flushEpoch++;
    if (ran) this.cache?.clear();
  }

  /** Caches a value that has yet to be checked. Returns undefined if the value is too large. */
  set(id: string, value: string | undefined, expiresAt: number | undefined): CacheEntry | undefined {
    const found = this.cache?.get(id);
    if (found === undefined || found.value?.length !== value?.length)
      return this.cache?.set(id, { value, expiresAt, period: undefined, check: undefined }).peek(id);
    // The size is the same, so the entry is reused. Keeping an equal string avoids garbage in the old generation.
    if (found.value !== value) found.value = value;
    found.expiresAt = expiresAt;
    found.period = undefined;
    found.check = undefined;
    return found;
  }

  /** Whether this exact value is cached or being checked. The call marks the key as recently used. */
  holds(id: string, value: string | undefined, now: number): boolean {
    const found = this.cache?.get(id);
    if (found === undefined || found.value !== value || isExpired(found, now)) return false;
    return found.check !== undefined || found.period?.isUnbroken === true;
  }

  /**
   * Applies a new expiry. Returns undefined unless an unexpired value is cached, since Redis then has another value.
   */
  changeExpiry(id: string, expiresAt: number, now: number): CacheEntry | undefined {
    const found = this.cache?.get(id);
    if (found?.value === undefined || isExpired(found, now)) return undefined;
    return expiresAt <= now ? this.set(id, undefined, NEVER) : this.set(id, found.value, undefined);
  }

  /** Handles Redis's notice that the key changed in this bucket. Returns true if the entry had expired anyway. */
  invalidate(id: string, bucket: Bucket, now: number): boolean {
    const found = this.cache?.peek(id);
    // A check that has yet to read the key will see the change.
    if (found?.period?.bucket !== bucket || found.check?.hasRead === false) return false;
    found.period = undefined;
    found.check = undefined;
    // The change may be this proxy's own EXPIRE, which needs the value.
    return !this.activity.get(id)?.writes && this.discard(id, found, now);
  }

  /** Forgets the key if `entry` is still its entry. Returns true if that entry had expired anyway. */
  discard(id: string, entry: CacheEntry, now: number): boolean {
    if (this.cache?.peek(id) !== entry) return false;
    this.forget(id);
    return isExpired(entry, now);
  }

  /** Forgets the key unless the cache would serve this value. */
  forgetUnless(id: string, value: string | undefined, now: number): void {
    const found = this.cache?.get(id);
    if (found !== undefined && (isExpired(found, now) ? undefined : found.value) !== value) this.forget(id);
  }

  forget(id: string): void {
    this.cache?.delete(id);
  }
}
