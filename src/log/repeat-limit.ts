const PERIOD_MS = 10_000;
const MAX_LINES_PER_PERIOD = 100;

/** Limits how often one message is logged, so that clients cannot flood the log by repeating an error. */
export class RepeatLimit {
  private counts = new Map<string, number>();

  /** `onLeftOut` is called at the end of a period for each message that exceeded the limit, with the excess. */
  constructor(private readonly onLeftOut: (message: string, lines: number) => void) {}

  allows(message: string): boolean {
    if (this.counts.size === 0) setTimeout(() => this.endPeriod(), PERIOD_MS).unref();
    const count = (this.counts.get(message) ?? 0) + 1;
    this.counts.set(message, count);
    return count <= MAX_LINES_PER_PERIOD;
  }

  private endPeriod(): void {
    const { counts } = this;
    this.counts = new Map();
    for (const [message, count] of counts)
      if (count > MAX_LINES_PER_PERIOD) this.onLeftOut(message, count - MAX_LINES_PER_PERIOD);
  }
}
