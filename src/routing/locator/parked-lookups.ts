import type { Lookup } from './lookup.js';

/** Lookups that wait for something, while others go on. Later lookups of their shard keys wait too, to keep their order. */
export class ParkedLookups {
  private lookups: Lookup[] = [];
  private readonly names = new Set<string>();
  private timer: NodeJS.Timeout | undefined;
  private earliest = Number.POSITIVE_INFINITY;

  /** `onDeadline` is called when one of them has waited for `waitMs`. */
  constructor(
    private readonly waitMs: number,
    private readonly onDeadline: () => void,
  ) {}

  get isEmpty(): boolean {
    return this.lookups.length === 0;
  }

  has(name: string): boolean {
    return this.names.has(name);
  }

  /** Returns false when the lookup has waited for long enough. */
  add(lookup: Lookup): boolean {
    const now = performance.now();
    lookup.deadline ||= now + this.waitMs;
    if (lookup.deadline <= now) return false;
    this.lookups.push(lookup);
    for (const name of lookup.names) this.names.add(name);
    if (lookup.deadline < this.earliest) {
      this.earliest = lookup.deadline;
      clearTimeout(this.timer);
      this.timer = setTimeout(this.onDeadline, Math.ceil(lookup.deadline - now) + 1);
    }
    return true;
  }

  takeAll(): Lookup[] {
    const { lookups } = this;
    clearTimeout(this.timer);
    this.earliest = Number.POSITIVE_INFINITY;
    this.names.clear();
    this.lookups = [];
    return lookups;
  }
}
