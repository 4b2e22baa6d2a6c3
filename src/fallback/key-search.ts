import { messageOf } from '../common/errors.js';
import { withoutArguments } from '../common/passwords.js';
import { quote } from '../common/quote.js';
import { atMost, coalesced } from '../common/wait.js';
import type { ProxyContext } from '../handlers/context.js';
import { existingKeys } from '../moves/bucket-scripts.js';
import { MoveLocks } from '../routing/locator/move-locks.js';
import type { Router } from '../routing/router.js';
import type { Bucket } from '../topology/bucket.js';
import type { AclSnapshot } from './acl-snapshot.js';

/** How long a search waits for a bucket that seems to be up. */
const REPLY_TIMEOUT_MS = 2000;

/** What the buckets report about one key. */
export type SearchResult =
  | { readonly kind: 'found'; readonly bucket: Bucket }
  /** No bucket that is up has the key. `isMissing` means that every bucket is up. */
  | { readonly kind: 'absent'; readonly from: readonly string[]; readonly isMissing: boolean }
  /** A bucket that is up may have the key, but cannot be used. `reason` follows "and" in the error message. */
  | { readonly kind: 'unclear'; readonly reason: string };

/** The keys that each bucket has, or why it gave no answer. A bucket that is down is left out. */
type Answers = ReadonlyMap<Bucket, ReadonlySet<string> | Error>;

export const isMoving = ({ moves }: Router, key: Buffer): boolean =>
  moves instanceof MoveLocks && moves.isMoving(key);

const isFailingOver = ({ available, failure }: Bucket): boolean => !available && failure === undefined;

/** Finds keys without the locator, by asking every bucket. Searches that overlap share their round trips. */
export class KeySearch {
  private pendingKeys = new Set<string>();
  private readonly ask: () => Promise<Answers> = coalesced(() => this.askAll());
  private readonly probed = new WeakSet<Bucket>();
  private isRouting = false;

  constructor(
    private readonly context: Pick<ProxyContext, 'router' | 'topology'>,
    private readonly aclSnapshot: AclSnapshot,
  ) {}

  /** Returns the result for each key, by its latin1 name. Never rejects. */
  async find(keys: readonly Buffer[], isRouting: boolean): Promise<Map<string, SearchResult>> {
    this.isRouting ||= isRouting;
    const names = keys.map((key) => key.toString('latin1'));
    let results = await this.searchOnce(names);
    // The search waits for buckets that are in a failover, because they may soon be up again.
    const failingOver = this.isRouting ? this.buckets.filter(isFailingOver) : [];
    if (failingOver.length > 0 && [...results.values()].some(({ kind }) => kind !== 'found')) {
      await Promise.allSettled(failingOver.map((bucket) => bucket.whenAvailable()));
      results = await this.searchOnce(names);
    }
    return results;
  }

  /** The buckets to search. A proxy that has started without the locator uses those of its last run. */
  private get buckets(): readonly Bucket[] {
    const { router, topology } = this.context;
    if (this.isRouting) return router.buckets;
    return this.aclSnapshot.facts?.buckets.map(({ name }) => topology.bucket(name)) ?? [];
  }

  private async searchOnce(names: readonly string[]): Promise<Map<string, SearchResult>> {
    for (const name of names) this.pendingKeys.add(name);
    const answers = await this.ask();
    return new Map(names.map((name) => [name, this.resultFor(name, answers)]));
  }

  private async askAll(): Promise<Answers> {
    const names = [...this.pendingKeys];
    this.pendingKeys = new Set();
    const answers = new Map<Bucket, ReadonlySet<string> | Error>();
    const askOne = async (bucket: Bucket): Promise<void> => {
      if (!this.isRouting && !this.probed.has(bucket)) await bucket.verify();
      this.probed.add(bucket);
      if (!bucket.isAnswering) return;
      answers.set(bucket, new Error('no reply'));
      try {
        const control = this.context.topology.control(bucket, 'key search');
        const found = await control.runOnce((redis) => existingKeys(redis, names));
        answers.set(bucket, new Set(found.map(({ name }) => name)));
      } catch (error) {
        answers.set(bucket, new Error(withoutArguments(messageOf(error))));
      }
    };
    await atMost(REPLY_TIMEOUT_MS, Promise.all(this.buckets.map(askOne)));
    return new Map(answers);
  }

  private resultFor(name: string, answers: Answers): SearchResult {
    const { router } = this.context;
    const unclear = (reason: string): SearchResult => ({ kind: 'unclear', reason });
    const [holder, other] = [...answers].flatMap(([bucket, has]) =>
      has instanceof Set && has.has(name) ? bucket : [],
    );
    if (other !== undefined) return unclear('only the locator can tell which of two buckets has this key');
    if (holder !== undefined) {
      // Keys may be moving, and a mover does not wait for a proxy that is unknown to it or cut off.
      if (!this.isRouting || !holder.available)
        return unclear('this key is in a bucket that the proxy cannot use before it has read the locator');
      return { kind: 'found', bucket: holder };
    }
    for (const [bucket, problem] of answers)
      if (problem instanceof Error)
        return unclear(`${quote(bucket.name)} cannot be asked for this key: ${problem.message}`);
    const isMissing =
      this.isRouting && router.incomplete === undefined && answers.size === router.buckets.length;
    return { kind: 'absent', from: [...answers.keys()].map((bucket) => bucket.name).sort(), isMissing };
  }
}
