/** Use below this is not worth a record. */
export const MIN_TRACKED_BYTES: number = 64 * 1024;

export interface Evictable {
  /** Bytes held now. */
  readonly usage: number;
  /** It has asked not to be closed for this. What it holds still counts. */
  readonly isExempt?: boolean;
  evict(): void;
}

/** The memory that all clients together may hold. */
export class ClientMemoryLimit {
  total = 0;
  private readonly recorded = new Map<Evictable, number>();

  constructor(private limit: number) {}

  /** Records what a client holds, and closes the largest holders until the total fits. */
  record(evictable: Evictable, bytes: number): void {
    this.note(evictable, bytes);
    if (this.total > this.limit) this.enforce();
  }

  /** Whether this much more fits, or would fit in the place of a client that holds twice as much. */
  canMakeRoom(bytes: number): boolean {
    return this.total + bytes <= this.limit || [...this.recorded.values()].some((held) => held >= 2 * bytes);
  }

  /** For a worker, whose share depends on what the others hold. */
  setLimit(limit: number): void {
    this.limit = limit;
    if (this.total > limit) this.enforce();
  }

  private enforce(): void {
    // A record is made when a client's use grows, so it may be too high by now.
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
