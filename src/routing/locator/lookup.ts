import type { Bucket } from '../../topology/bucket.js';
import type { Homes, Intent } from '../router.js';
import type { ShardKeyFinder } from '../shard-key.js';
import type { Question } from './questions.js';

export type Result = Homes | Error;

/** One call of `Router.locate`. */
export class Lookup implements Question {
  names: readonly string[] = [];
  /** For each key, whether it has a tag or matches a rule. Undefined when none does. */
  grouped: boolean[] | undefined = undefined;
  /** When it has waited for too long. 0 until it first has to wait. */
  deadline = 0;
  /** What it was waiting for has failed. */
  failure: Error | undefined = undefined;
  /** False when its answer came from the buckets, and is not what the locator says. */
  isCacheable = true;
  private rulesVersion = -1;

  constructor(
    /** Its place among all lookups. */
    readonly order: number,
    readonly keys: readonly Buffer[],
    readonly intent: Intent,
    readonly answer: (result: Result) => void,
    readonly separable: boolean,
  ) {}

  /** Finds the shard keys, unless that has been done under the present rules. */
  cut(shardKeys: ShardKeyFinder): void {
    if (this.rulesVersion === shardKeys.version) return;
    this.rulesVersion = shardKeys.version;
    this.grouped = undefined;
    this.names = this.keys.map((key, i) => {
      const name = shardKeys.nameOf(key);
      if (shardKeys.grouped) {
        this.grouped ??= [];
        this.grouped[i] = true;
      }
      return name;
    });
  }
}

/** What the buckets say of a lookup that is in doubt. There is none when the locator's answer will be right. */
export type Verdict =
  | { readonly kind: 'fail'; readonly problem: Error }
  /** It must be looked at again when `until` resolves. `problem` is for when that takes too long. */
  | { readonly kind: 'wait'; readonly until: Promise<unknown>; readonly problem: Error }
  /**
   * Its keys are in `holders`, and the locator cannot be corrected just now. A key with no holder goes by its
   * location. If it has none and needs one, the lookup fails with `problem`.
   */
  | { readonly kind: 'found'; readonly holders: readonly (Bucket | undefined)[]; readonly problem: Error };

/** Asks the buckets about the keys that are in doubt, and corrects the locator where it can do so at once. */
export interface Verifier {
  check(lookups: readonly Lookup[]): Promise<ReadonlyMap<Lookup, Verdict>>;
}
