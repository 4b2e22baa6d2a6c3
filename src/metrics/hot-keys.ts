const MAX_TRACKED_KEYS = 256;
/** A longer key is not tracked. Truncating it would name another key, which may have other ACL rules. */
const MAX_KEY_BYTES = 1024;
/** The share of its score that a key keeps each second, so a score covers about the last ten seconds. */
const DECAY_FACTOR = 0.9;
const MIN_SCORE = 0.1;

/** A key's name as a latin1 string, and its commands a second. */
export type HotKey = readonly [name: string, rate: number];

/**
 * Tracks the most used keys of the last seconds in fixed memory, with a variant of the Misra-Gries algorithm.
 * Rates may be underestimated.
 */
export class HotKeys {
  private readonly scores = new Map<string, number>();

  add(key: Buffer, weight: number): void {
    if (key.length > MAX_KEY_BYTES) return;
    const name = key.toString('latin1');
    this.scores.set(name, (this.scores.get(name) ?? 0) + weight);
    if (this.scores.size <= MAX_TRACKED_KEYS) return;
    // Subtracting the median from every score drops half the keys at once, and keeps the most used.
    const median = [...this.scores.values()].sort((a, b) => a - b)[MAX_TRACKED_KEYS / 2] as number;
    this.rescore((score) => score - median);
  }

  /** Reduces every score. Call it once a second. */
  decay(): void {
    this.rescore((score) => score * DECAY_FACTOR);
  }

  top(count: number): HotKey[] {
    return hottest(this.scores, count).map(([name, score]) => [name, score * (1 - DECAY_FACTOR)]);
  }

  private rescore(change: (score: number) => number): void {
    for (const [name, score] of this.scores) {
      const changed = change(score);
      if (changed < MIN_SCORE) this.scores.delete(name);
      else this.scores.set(name, changed);
    }
  }
}

/** Sums the rates of each key, and returns the `count` keys with the highest rates, highest first. */
export function hottest(keys: Iterable<HotKey>, count: number): HotKey[] {
  const sums = new Map<string, number>();
  for (const [name, rate] of keys) sums.set(name, (sums.get(name) ?? 0) + rate);
  return [...sums].sort(([, a], [, b]) => b - a).slice(0, count);
}
