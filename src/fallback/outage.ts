import { locate } from '../routing/choose.js';
import type { Home, Router } from '../routing/router.js';
import type { Bucket } from '../topology/bucket.js';
import { isMoving, type KeySearch } from './key-search.js';
import { Places } from './places.js';

const hasFallen = (bucket: Bucket): boolean => bucket.failure !== undefined;

/** Which keys are out of Redis's reach. A bucket has fallen once its commands no longer wait for a master. */
export class Outage {
  /** Until the proxy has started, it cannot route. */
  isRouting = false;

  constructor(
    private readonly router: Router,
    private readonly keySearch: KeySearch,
  ) {}

  get isOn(): boolean {
    return !this.isRouting || hasFallen(this.router.standIn) || this.router.buckets.some(hasFallen);
  }

  /** The buckets and the locator. */
  get servers(): Bucket[] {
    return [...new Set([...this.router.buckets, this.router.standIn])];
  }

  get fallen(): Bucket[] {
    return this.servers.filter(hasFallen);
  }

  /**
   * Whether the key may be in a bucket that is up, though the router cannot send a command there without the locator.
   * Other proxies may then be writing to it.
   */
  needsSearch(key: Buffer): boolean {
    const { sharded, standIn } = this.router;
    if (!sharded || (this.isRouting && standIn.available)) return false;
    if (!this.isRouting) return true;
    const bucket = this.router.find(key, 0, key.length)?.bucket;
    return bucket === undefined ? hasFallen(standIn) : hasFallen(bucket) && bucket.isAnswering;
  }

  /** Asks the buckets for those of the keys that need it. */
  async search(keys: readonly Buffer[], backlogged: readonly string[] = []): Promise<Places> {
    const sought = keys.filter((key) => this.needsSearch(key));
    if (sought.length === 0) return Places.NONE;
    const { router } = this;
    const version = router.moves?.version ?? 0;
    return new Places(await this.keySearch.find(sought, this.isRouting), new Set(backlogged), {
      router,
      version,
    });
  }

  /** Whether what this bucket last had under the key, or lacked, is the latest that Redis has. */
  isHome(bucket: Bucket, key: Buffer, exists: boolean): boolean {
    const home = this.router.find(key, 0, key.length);
    return home === undefined ? exists && !isMoving(this.router, key) : home.bucket === bucket;
  }

  /** Undefined when the locator must be asked. A key that needs a search counts as covered. */
  covers(key: Buffer): boolean | undefined {
    if (!this.isRouting) return true;
    const home = this.router.find(key, 0, key.length);
    if (home !== undefined) return hasFallen(home.bucket);
    return hasFallen(this.router.standIn) ? true : undefined;
  }

  /** Likewise, asking the locator if need be. Rejects with a ReplyError when that fails for another reason. */
  async findOut(key: Buffer): Promise<boolean> {
    const known = this.covers(key);
    if (known !== undefined) return known;
    let home: Home | undefined;
    try {
      [home] = await locate(this.router, [key], 'read');
    } catch (problem) {
      if (hasFallen(this.router.standIn)) return true;
      throw problem;
    }
    // Any bucket can take a new key, or say that it is missing.
    return home === undefined ? this.router.buckets.every(hasFallen) : hasFallen(home.bucket);
  }
}
