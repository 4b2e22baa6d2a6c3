/** Use below this is not worth a record. */
export const PETTY_BYTES: number = 64 * 1024;

export interface Spender {
  /** Bytes held now. */
  readonly usage: number;
  evict(): void;
}

/** The memory that all clients together may hold. */
export class Budget {
  total = 0;
  private readonly recorded = new Map<Spender, number>();

  constructor(private limit: number) {}

  /** Records what a client holds, and closes the largest holders until the total fits. */
  record(spender: Spender, bytes: number): void {
    this.note(spender, bytes);
    if (this.total > this.limit) this.enforce();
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
      this.note(largest, 0);
      largest.evict();
    }
  }

  private note(spender: Spender, bytes: number): void {
    this.total += bytes - (this.recorded.get(spender) ?? 0);
    if (bytes === 0) this.recorded.delete(spender);
    else this.recorded.set(spender, bytes);
  }
}
