import type { Bucket } from '../../topology/bucket.js';
import type { Homes, Intent } from '../router.js';
import type { ShardKeyFinder } from '../shard-key.js';
import type { Query } from './queries.js';

export type LookupResult = Homes | Error;

/** One call of `Router.locate`, from the moment it is queued until `answer` is called with its result. */
export class Lookup implements Query {
  /** The shard key of each key, as a latin1 string. `findShardKeys` fills it in. */
  shardKeyNames: readonly string[] = [];
  /** For each key, whether it has a tag or matches a keep-together rule. Undefined when no key does. */
  grouped: boolean[] | undefined = undefined;
  /** The time at which the lookup stops waiting and fails. 0 until it first has to wait. */
  deadline = 0;
  /** Set when the work that the lookup was waiting for has failed. */
  failure: Error | undefined = undefined;
  /** False when the result came from the buckets and differs from what the locator says. */
  isCacheable = true;
  private rulesVersion = -1;

  constructor(
    /** The lookup's sequence number, which keeps the queue in arrival order after a retry. */
    readonly order: number,
    readonly keys: readonly Buffer[],
    readonly intent: Intent,
    readonly answer: (result: LookupResult) => void,
    readonly fromSeveralCommands: boolean,
  ) {}

  /** Finds the shard keys, unless that has been done under the current keep-together rules. */
  findShardKeys(shardKeys: ShardKeyFinder): void {
    if (this.rulesVersion === shardKeys.version) return;
    this.rulesVersion = shardKeys.version;
    this.grouped = undefined;
    this.shardKeyNames = this.keys.map((key, i) => {
      const name = shardKeys.nameOf(key);
      if (shardKeys.grouped) {
        this.grouped ??= [];
        this.grouped[i] = true;
      }
      return name;
    });
  }
}

/** The result of checking a lookup's keys in the buckets. A lookup has none if the locator's answer can be used. */
export type SearchVerdict =
  | { readonly kind: 'fail'; readonly problem: Error }
  /** The lookup must be retried when `until` resolves. It fails with `problem` if that takes too long. */
  | { readonly kind: 'wait'; readonly until: Promise<unknown>; readonly problem: Error }
  /**
   * The keys are in the buckets `holders`, and the locator cannot be corrected now. A key with no holder uses
   * its location. If such a key has no location and needs one, the lookup fails with `problem`.
   */
  | { readonly kind: 'found'; readonly holders: readonly (Bucket | undefined)[]; readonly problem: Error };

/**
 * Looks for keys in the buckets while the locator may be wrong about them (see `Doubts`), and corrects the
 * locator where that is possible at once. The implementation is in repair/verifier.ts.
 */
export interface Verifier {
  check(lookups: readonly Lookup[]): Promise<ReadonlyMap<Lookup, SearchVerdict>>;
}
