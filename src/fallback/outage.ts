import { locate } from '../routing/choose.js';
import type { Home, Router } from '../routing/router.js';
import type { Bucket } from '../topology/bucket.js';
import { isMoving, type KeySearch } from './key-search.js';
import { SearchResults } from './search-results.js';

const isInFallback = (bucket: Bucket): boolean => bucket.failure !== undefined;

/**
 * Tells which keys the proxy cannot reach in Redis. A bucket is in fallback once its commands no longer wait
 * for a master.
 */
export class Outage {
  /** False until the proxy has finished starting and can route commands. */
  isRouting = false;

  constructor(
    private readonly router: Router,
    private readonly keySearch: KeySearch,
  ) {}

  get isActive(): boolean {
    return (
      !this.isRouting || isInFallback(this.router.standbyServer) || this.router.buckets.some(isInFallback)
    );
  }

  /** The buckets and the locator. */
  get servers(): Bucket[] {
    return [...new Set([...this.router.buckets, this.router.standbyServer])];
  }

  get serversInFallback(): Bucket[] {
    return this.servers.filter(isInFallback);
  }

  /**
   * Whether the buckets must be searched for the key. The key may be in a bucket that is up, where other
   * proxies can write to it, although the router cannot send a command there without the locator.
   */
  needsSearch(key: Buffer): boolean {
    const { sharded, standbyServer } = this.router;
    if (!sharded || (this.isRouting && standbyServer.available)) return false;
    if (!this.isRouting) return true;
    const bucket = this.router.find(key, 0, key.length)?.bucket;
    return bucket === undefined ? isInFallback(standbyServer) : isInFallback(bucket) && bucket.isAnswering;
  }

  /** Searches the buckets for each key that `needsSearch`. */
  async search(keys: readonly Buffer[], backlogged: readonly string[] = []): Promise<SearchResults> {
    const sought = keys.filter((key) => this.needsSearch(key));
    if (sought.length === 0) return SearchResults.NONE;
    const { router } = this;
    const version = router.moves?.version ?? 0;
    return new SearchResults(await this.keySearch.find(sought, this.isRouting), new Set(backlogged), {
      router,
      version,
    });
  }

  /** Whether this bucket's last known state of the key, present or missing, is the latest that Redis has. */
  isCurrentBucket(bucket: Bucket, key: Buffer, exists: boolean): boolean {
    const home = this.router.find(key, 0, key.length);
    return home === undefined ? exists && !isMoving(this.router, key) : home.bucket === bucket;
  }

  /**
   * Whether the outage affects the key. Returns undefined if the locator must be asked. A key that needs a
   * search counts as covered.
   */
  covers(key: Buffer): boolean | undefined {
    if (!this.isRouting) return true;
    const home = this.router.find(key, 0, key.length);
    if (home !== undefined) return isInFallback(home.bucket);
    return isInFallback(this.router.standbyServer) ? true : undefined;
  }

  /**
   * Whether the outage affects the key, asking the locator if necessary. Rejects with a ReplyError if the
   * lookup fails although the locator is not in fallback.
   */
  async coversAfterLookup(key: Buffer): Promise<boolean> {
    const known = this.covers(key);
    if (known !== undefined) return known;
    let home: Home | undefined;
    try {
      [home] = await locate(this.router, [key], 'read');
    } catch (problem) {
      if (isInFallback(this.router.standbyServer)) return true;
      throw problem;
    }
    // A key with no location needs only one working bucket, which can store the key or report it missing.
    return home === undefined ? this.router.buckets.every(isInFallback) : isInFallback(home.bucket);
  }
}
