import type { Intent } from '../router.js';
import type { Query } from './queries.js';

/**
 * Merges lookups into the queries of one round trip to the locator. A repeated shard key shares the earlier
 * answer, unless the answer could differ, as when a write follows a read of a key with no location.
 */
export class LookupBatch {
  readonly queries: { readonly shardKeyNames: string[]; readonly intent: Intent }[] = [];
  /** For each shard key that was added, in order, the index of its answer. */
  readonly indexes: number[] = [];
  /** The shard keys that are used as a tag or match a rule, which the locator must record as groups. */
  readonly groups: Set<string> = new Set();
  /** The index of the last answer for each shard key. */
  private readonly latest = new Map<string, number>();
  /** For each answer, whether its query places the shard key, so that the answer cannot be "no location". */
  private readonly placed: boolean[] = [];

  /** The number of answers. */
  get size(): number {
    return this.placed.length;
  }

  has(name: string): boolean {
    return this.latest.has(name);
  }

  add({ shardKeyNames, intent: wanted }: Query, grouped?: readonly boolean[]): void {
    grouped?.forEach((_, i) => {
      this.groups.add(shardKeyNames[i] as string);
    });
    const intent = wanted === 'together' && shardKeyNames.length === 1 ? 'place' : wanted;
    let query = this.queries.at(-1);
    if (query?.intent !== intent || intent === 'together') {
      query = { shardKeyNames: [], intent };
      this.queries.push(query);
    }
    for (const name of shardKeyNames) {
      let index = intent === 'together' ? undefined : this.latest.get(name);
      if (index === undefined || (intent === 'place' && !this.placed[index])) {
        index = this.size;
        this.latest.set(name, index);
        this.placed.push(intent === 'place');
        query.shardKeyNames.push(name);
      }
      this.indexes.push(index);
    }
  }
}
