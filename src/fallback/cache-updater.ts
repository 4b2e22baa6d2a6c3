import { ERROR, SIMPLE } from '../resp/bytes.js';
import { elementsOf, isErrorWith, isNil, numberOf, textOf } from '../resp/frames.js';
import { NEVER } from './entry.js';
import { changesExpiry, parseExpire, parseSet } from './expiry.js';
import type { InFlightCommand } from './in-flight.js';
import type { CacheEntry, KeyAccess, MemoryCache } from './memory-cache.js';
import type { Trackers } from './trackers.js';

/** Larger commands and replies are not cached, because copying them costs too much. */
const MAX_CACHED_BYTES = 8 * 1024 * 1024;

const isLarge = ({ command, slot }: InFlightCommand): boolean =>
  (slot.earlierPieces?.reduce((size, piece) => size + piece.length, 0) ?? 0) + command.frame.size >
  MAX_CACHED_BYTES;

/** Updates the memory cache from the commands that Redis answers. */
export class CacheUpdater {
  constructor(
    private readonly memory: MemoryCache,
    private readonly trackers: Trackers,
  ) {}

  begin(sent: InFlightCommand, sender: object): void {
    const { memory } = this;
    if (!memory.isOn) return;
    const { ids, writes, changesAll } = sent.touched;
    const kind = changesExpiry(sent.command) ? 'expiry' : writes ? 'write' : 'read';
    sent.accesses = ids.map((id) => memory.begin(id, kind, sender));
    if (changesAll) memory.beginFlush();
  }

  /** Updates the cache from a command's reply. `ran` is false only when the command certainly had no effect. */
  end(sent: InFlightCommand, ran: boolean): void {
    const { memory } = this;
    if (!memory.isOn) return;
    const { accesses, touched } = sent;
    const { name } = sent.command.spec;
    if (ran && (name === 'get' || name === 'mget')) {
      this.endRead(sent);
      return;
    }
    for (let i = 0; i < accesses.length; i++) {
      const access = accesses[i] as KeyAccess;
      const trusted = memory.end(access, ran);
      if (!ran || !touched.writes) continue;
      const entry = trusted ? this.cacheWrite(sent, access.id, i) : undefined;
      if (entry === undefined) memory.forget(access.id);
      else this.check(sent, i, entry);
    }
    if (!touched.changesAll) return;
    memory.endFlush(ran);
    // The heartbeat runs now. A later heartbeat would notice a SWAPDB and drop the values cached in between.
    if (ran) void this.trackers.heartbeat();
  }

  /** Caches the value that the command left in its `i`th key, if known, and returns the entry. */
  private cacheWrite(sent: InFlightCommand, id: string, i: number): CacheEntry | undefined {
    const { memory } = this;
    const { command, slot, sentAt } = sent;
    if (slot.replyType === ERROR || isLarge(sent)) return undefined;
    try {
      switch (command.spec.name) {
        case 'set':
        case 'setex':
        case 'psetex': {
          if (slot.replyType !== SIMPLE) return undefined;
          const { valueIndex, expiresAt } = parseSet(command, sentAt);
          return memory.set(id, command.frame.text(valueIndex), expiresAt);
        }
        case 'mset':
          return memory.set(id, command.frame.text(2 * i + 2), NEVER);
        case 'del':
        case 'unlink':
          return memory.set(id, undefined, NEVER);
        default:
          if (!changesExpiry(command) || numberOf(slot.replyBytes()) !== 1) return undefined;
          return memory.changeExpiry(id, parseExpire(command, sentAt).expiresAt, sentAt);
      }
    } catch {
      // A newer Redis has accepted an option that the parser does not know.
      return undefined;
    }
  }

  private endRead(sent: InFlightCommand): void {
    const { memory } = this;
    const { accesses, slot, sentAt, fromReplica } = sent;
    const isGet = sent.command.spec.name === 'get';
    const failed = slot.replyType === ERROR;
    const saysNothing = failed && !isErrorWith(slot.replyBytes(), 'WRONGTYPE');
    let elements: Buffer[] | undefined;
    if (!failed && !isLarge(sent)) elements = isGet ? [slot.replyBytes()] : elementsOf(slot.replyBytes());

    for (let i = 0; i < accesses.length; i++) {
      const access = accesses[i] as KeyAccess;
      if (!memory.end(access, true) || saysNothing) continue;
      const { id } = access;
      const element = elements?.[i];
      const value = element === undefined || isNil(element) ? undefined : textOf(element);
      // MGET gives nil for a key of another type too.
      if (value === undefined && (element === undefined || !isGet)) memory.forget(id);
      // A replica may be behind, so its reply can remove a cached value but never add one.
      else if (fromReplica) memory.forgetUnless(id, value, sentAt);
      else this.cacheRead(sent, i, value);
    }
  }

  private cacheRead(sent: InFlightCommand, i: number, value: string | undefined): void {
    const { memory } = this;
    const id = sent.touched.ids[i] as string;
    const entry = memory.holds(id, value, sent.sentAt) ? undefined : memory.set(id, value, undefined);
    if (entry !== undefined) this.check(sent, i, entry);
  }

  private check({ touched, db, sentAt, bucket }: InFlightCommand, i: number, entry: CacheEntry): void {
    const [id, key] = [touched.ids[i] as string, touched.keys[i] as Buffer];
    this.trackers.check({ id, db, key, entry, sentAt }, bucket);
  }
}
