import { setTimeout as sleep } from 'node:timers/promises';
import type { FolderLock } from './folder-lock.js';
import type { Store } from './store.js';

const LEASE_KEY = 'replayer';
const POLL_MS = 2;
/** The minimum wait for the lease. Another worker's batch takes some time even when nothing is wrong. */
const MIN_WAIT_MS = 5000;

/**
 * Lets one worker replay at a time. If two workers sent the same entry, the slower copy could overwrite a
 * newer write that the faster worker had let through.
 */
export class ReplayLease {
  constructor(
    private readonly store: Store,
    private readonly lock: FolderLock,
    private readonly waitMs: number,
  ) {}

  /** Runs `work` while holding the lease. Rejects if another worker keeps the lease for too long. */
  async withLease<T>(work: () => Promise<T>): Promise<T> {
    const { store } = this;
    const deadline = performance.now() + Math.max(this.waitMs, MIN_WAIT_MS);
    while (!(await this.tryAcquire())) {
      if (performance.now() > deadline) throw new Error('another worker is replaying, and has not finished');
      await sleep(POLL_MS);
    }
    try {
      return await work();
    } finally {
      await store.run([], () => store.setMetadata(LEASE_KEY, undefined));
    }
  }

  private async tryAcquire(): Promise<boolean> {
    const { store, lock } = this;
    const holder = store.getMetadata<string>(LEASE_KEY);
    if (holder === lock.holder) return true;
    if (holder !== undefined && (await lock.isAlive(holder))) return false;
    return store.run([], () => {
      if (store.getMetadata(LEASE_KEY) !== holder) return false;
      store.setMetadata(LEASE_KEY, lock.holder);
      return true;
    });
  }
}
