import { LRUCache } from 'lru-cache';
import type { Known } from './entry.js';

/** What an entry costs beyond the bytes of its key and value. */
const OVERHEAD = 200;

interface Remembered {
  /** One character for each byte. A Buffer would keep the whole slab that it was cut from. */
  readonly value: string | undefined;
  /** Undefined until Redis has told. */
  readonly expiresAt: number | undefined;
  readonly learnedAt: number;
}

/** The commands on one key that are at Redis. */
interface Traffic {
  commands: number;
  writes: number;
  /** Goes up with each write. */
  stamp: number;
  /** Who sent the writes under way, unless there are several, whose order is anyone's guess. */
  writer: object | undefined;
}

/** One command's use of one key. */
export interface Visit {
  readonly id: string;
  readonly writes: boolean;
  readonly traffic: Traffic;
  /** The stamp when it began, or -1 when it overlaps another client's write. */
  readonly stamp: number;
  readonly era: number;
}

/** Recently read and written strings. A reply is believed only if no other write to its key overlapped it. */
export class Memory {
  private readonly cache: LRUCache<string, Remembered> | undefined;
  private readonly traffic = new Map<string, Traffic>();
  /** Commands such as FLUSHDB that are under way, and how many times one has begun or ended. */
  private upheavals = 0;
  private era = 0;

  /** With 0, nothing is remembered. */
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

  get(id: string): Known | undefined {
    if (this.upheavals > 0 || this.traffic.get(id)?.writes) return undefined;
    const found = this.cache?.get(id);
    if (found?.expiresAt === undefined) return undefined;
    const value = found.value === undefined ? undefined : Buffer.from(found.value, 'latin1');
    return { value, expiresAt: found.expiresAt };
  }

  begin(id: string, writes: boolean, sender: object): Visit {
    let traffic = this.traffic.get(id);
    if (traffic === undefined) {
      traffic = { commands: 0, writes: 0, stamp: 0, writer: undefined };
      this.traffic.set(id, traffic);
    }
    const isClear = traffic.writes === 0 || traffic.writer === sender;
    traffic.commands++;
    if (writes) {
      traffic.writes++;
      traffic.stamp++;
      traffic.writer = isClear ? sender : undefined;
    }
    return { id, writes, traffic, stamp: isClear ? traffic.stamp : -1, era: this.era };
  }

  /** Returns whether the reply may be remembered. `ran` is false only when the command certainly had no effect. */
  end({ id, writes, traffic, stamp, era }: Visit, ran: boolean): boolean {
    if (--traffic.commands === 0) this.traffic.delete(id);
    if (writes) {
      traffic.writes--;
      if (ran) this.cache?.delete(id);
    }
    return ran && stamp === traffic.stamp && era === this.era && this.upheavals === 0;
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

  /** Returns whether it was kept. */
  set(id: string, value: string | undefined, expiresAt: number | undefined): boolean {
    return this.cache?.set(id, { value, expiresAt, learnedAt: Date.now() }).has(id) ?? false;
  }

  /** Whether this very value was learned after that time. It counts as a use. */
  holds(id: string, value: string, since: number): boolean {
    const found = this.cache?.get(id);
    return found?.value === value && found.learnedAt > since;
  }

  /** Completes a value that was kept without its expiry. */
  setExpiry(id: string, value: string, expiresAt: number): void {
    const found = this.cache?.peek(id);
    if (found?.value === value && found.expiresAt === undefined) this.set(id, value, expiresAt);
  }

  forget(id: string): void {
    this.cache?.delete(id);
  }
}
