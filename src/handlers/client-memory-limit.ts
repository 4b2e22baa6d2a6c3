/** A client that buffers less than this is not counted against `max-total-buffer` or the heap limit. */
export const MIN_TRACKED_BYTES: number = 64 * 1024;

export interface Evictable {
  /** The bytes that the client holds now. */
  readonly usage: number;
  /** Whether the client has set CLIENT NO-EVICT. Its memory still counts towards the total. */
  readonly isExempt?: boolean;
  evict(): void;
}

/** Limits the memory that all clients together hold, by closing the clients that hold the most. */
export class ClientMemoryLimit {
  total = 0;
  private readonly recorded = new Map<Evictable, number>();

  constructor(private limit: number) {}

  /** Records what a client holds, and closes the largest holders until the total fits. */
  record(evictable: Evictable, bytes: number): void {
    this.note(evictable, bytes);
    if (this.total > this.limit) this.enforce();
  }

  /** Returns whether `bytes` more fit, either now or after closing a client that holds at least twice as much. */
  canMakeRoom(bytes: number): boolean {
    return this.total + bytes <= this.limit || [...this.recorded.values()].some((held) => held >= 2 * bytes);
  }

  /** Changes the limit. A worker's share depends on what the other workers hold. */
  setLimit(limit: number): void {
    this.limit = limit;
    if (this.total > limit) this.enforce();
  }

  private enforce(): void {
    // Refresh the records first: a client's usage may have shrunk since it was recorded.
    for (const other of [...this.recorded.keys()]) this.note(other, other.usage);
    for (const [largest] of [...this.recorded].sort(([, a], [, b]) => b - a)) {
      if (this.total <= this.limit) break;
      if (largest.isExempt) continue;
      this.note(largest, 0);
      largest.evict();
    }
  }

  private note(evictable: Evictable, bytes: number): void {
    this.total += bytes - (this.recorded.get(evictable) ?? 0);
    if (bytes === 0) this.recorded.delete(evictable);
    else this.recorded.set(evictable, bytes);
  }
}
