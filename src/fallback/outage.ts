import { locate } from '../routing/choose.js';
import type { Home, Router } from '../routing/router.js';
import type { Bucket } from '../topology/bucket.js';

const hasFallen = (bucket: Bucket): boolean => bucket.failure !== undefined;

/** Which keys are out of Redis's reach. A bucket has fallen once its commands no longer wait for a master. */
export class Outage {
  /** Until the proxy has started, it cannot route. */
  isRouting = false;

  constructor(private readonly router: Router) {}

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

  /** Undefined when the locator must be asked. */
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
