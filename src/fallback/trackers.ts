import { type ConnectionSettings, loginOf } from '../backend/connection-settings.js';
import type { ServerAccess } from '../common/access.js';
import type { ProxyContext } from '../handlers/context.js';
import type { Bucket } from '../topology/bucket.js';
import type { MemoryCache } from './memory-cache.js';
import { Tracker, type UnconfirmedValue } from './tracker.js';

const HEARTBEAT_MS = 200;
/** How soon a bucket that has refused the proxy's user is tried again. */
const RETRY_MS = 30_000;

/** Keeps one Tracker for each bucket in use, if the memory cache is on. */
export class Trackers {
  private readonly all = new Map<Bucket, Tracker>();
  private timer: NodeJS.Timeout | undefined;
  private closed = false;

  constructor(
    private readonly context: Pick<ProxyContext, 'router' | 'pool' | 'log'>,
    private readonly access: ServerAccess,
    private readonly memory: MemoryCache,
  ) {}

  /** Starts the trackers, and resolves when the buckets that are up have answered a heartbeat. */
  async start(): Promise<void> {
    if (!this.memory.isOn || this.closed) return;
    this.timer ??= setInterval(() => this.tick(), HEARTBEAT_MS);
    this.syncTrackers();
    await this.heartbeat();
  }

  /** Sends each bucket a heartbeat now. */
  async heartbeat(): Promise<void> {
    await Promise.all([...this.all.values()].map((tracker) => tracker.heartbeat()));
  }

  /** Asks the key's bucket to confirm the value. `holder` is that bucket, if a search has found it. */
  check(candidate: UnconfirmedValue, holder: Bucket | undefined): void {
    const { router } = this.context;
    const { id, key, entry } = candidate;
    const home = holder ?? router.find(key, 0, key.length)?.bucket;
    const checkAt = (bucket: Bucket | undefined): void => {
      const tracker = bucket && this.all.get(bucket);
      if (tracker === undefined) this.memory.discard(id, entry, Date.now());
      else tracker.check(candidate);
    };
    // A missing key with no location is not looked up or cached, because it could appear in any bucket.
    if (home !== undefined || entry.value === undefined || !router.standbyServer.available) {
      checkAt(home);
      return;
    }
    const lookup = { hasRead: false };
    entry.check = lookup;
    router.locate([key], 'read', (homes) => {
      if (entry.check === lookup) checkAt(homes instanceof Error ? undefined : homes[0]?.bucket);
    });
  }

  close(): void {
    this.closed = true;
    clearInterval(this.timer);
    for (const tracker of this.all.values()) tracker.close();
    this.all.clear();
  }

  private tick(): void {
    this.syncTrackers();
    for (const tracker of this.all.values()) if (!tracker.isHeartbeatPending) void tracker.heartbeat();
  }

  /** Updates the trackers to match the buckets in use, and the credentials after a reload. */
  private syncTrackers(): void {
    const { router, pool, log } = this.context;
    const connectionSettings: ConnectionSettings = {
      login: loginOf(this.access.credentials),
      protocol: 3,
      db: 0,
    };
    for (const [bucket, tracker] of this.all) {
      tracker.backend.connectionSettings = connectionSettings;
      const isDue = tracker.refusedAt !== undefined && performance.now() - tracker.refusedAt > RETRY_MS;
      if (!isDue && router.buckets.includes(bucket)) continue;
      tracker.close();
      this.all.delete(bucket);
    }
    for (const bucket of router.buckets) {
      if (this.all.has(bucket)) continue;
      this.all.set(
        bucket,
        new Tracker({ bucket, backend: pool.open(bucket, connectionSettings), memory: this.memory, log }),
      );
    }
  }
}
