import type { Lookup } from './lookup.js';

/**
 * The lookups that are waiting, for example for a move, while other lookups continue. Later lookups of the
 * same shard keys must wait here too, to stay in order.
 */
export class WaitingLookups {
  private lookups: Lookup[] = [];
  private readonly shardKeyNames = new Set<string>();
  private timer: NodeJS.Timeout | undefined;
  private earliest = Number.POSITIVE_INFINITY;

  /** `onDeadline` is called when a lookup has waited for `waitMs`. */
  constructor(
    private readonly waitMs: number,
    private readonly onDeadline: () => void,
  ) {}

  get isEmpty(): boolean {
    return this.lookups.length === 0;
  }

  has(name: string): boolean {
    return this.shardKeyNames.has(name);
  }

  /** Adds a lookup, or returns false if its deadline has passed. */
  add(lookup: Lookup): boolean {
    const now = performance.now();
    lookup.deadline ||= now + this.waitMs;
    if (lookup.deadline <= now) return false;
    this.lookups.push(lookup);
    for (const name of lookup.shardKeyNames) this.shardKeyNames.add(name);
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
    this.shardKeyNames.clear();
    this.lookups = [];
    return lookups;
  }
}
