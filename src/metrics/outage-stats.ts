const MAX_RECENT_FAILOVERS = 10;

export interface Failover {
  readonly bucket: string;
  readonly from: string;
  readonly to: string;
  readonly epoch: number;
  /** Unix time in milliseconds. */
  readonly at: number;
  /** How long commands were held, or null while they are still held. */
  pauseMs: number | null;
}

/** Counts one bucket's failovers, and the commands that had to wait for its master. */
export class OutageStats {
  /** Commands that are waiting for a master now. */
  held = 0;
  totalHeld = 0;
  failovers = 0;
  /** The latest failovers, oldest first. */
  recent: Failover[] = [];

  recordHeld(): void {
    this.held++;
    this.totalHeld++;
  }

  recordFailover(change: Omit<Failover, 'at' | 'pauseMs'>): void {
    this.failovers++;
    this.recent = [
      ...this.recent.slice(1 - MAX_RECENT_FAILOVERS),
      { ...change, at: Date.now(), pauseMs: null },
    ];
  }

  recordEnd(pauseMs: number): void {
    this.held = 0;
    for (const failover of this.recent) failover.pauseMs ??= pauseMs;
  }
}
