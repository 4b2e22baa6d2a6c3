import { createHash } from 'node:crypto';

/** A repeatable stream of choices. Streams with different names do not affect each other. */
export class Random {
  private drawn = 0;

  constructor(private readonly name: string) {}

  /** A whole number from 0 to `limit - 1`. */
  below(limit: number): number {
    return (
      createHash('sha1')
        .update(`${this.name} ${this.drawn++}`)
        .digest()
        .readUInt32BE() % limit
    );
  }

  pick<T>(items: readonly T[]): T {
    return items[this.below(items.length)];
  }

  shuffled<T>(items: readonly T[]): T[] {
    const left = [...items];
    return items.flatMap(() => left.splice(this.below(left.length), 1));
  }
}
