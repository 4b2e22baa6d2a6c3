const REMEMBERED = 10;

export interface Failover {
  readonly bucket: string;
  readonly from: string;
  readonly to: string;
  readonly epoch: number;
  /** In milliseconds since 1970. */
  readonly at: number;
  /** For how long commands were held. Null while they still are. */
  pauseMs: number | null;
}

/** What one bucket's outages have cost. */
export class Outages {
  /** Commands that are waiting for a master now. */
  held = 0;
  everHeld = 0;
  failovers = 0;
  /** Oldest first. */
  recent: Failover[] = [];

  hold(): void {
    this.held++;
    this.everHeld++;
  }

  failedOver(change: Omit<Failover, 'at' | 'pauseMs'>): void {
    this.failovers++;
    this.recent = [...this.recent.slice(1 - REMEMBERED), { ...change, at: Date.now(), pauseMs: null }];
  }

  ended(pauseMs: number): void {
    this.held = 0;
    for (const failover of this.recent) failover.pauseMs ??= pauseMs;
  }
}
