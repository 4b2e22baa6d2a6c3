/** Guards an import against losing keys without an error: by eviction, or by a clock that is ahead. */

import { withCluster, withDeployment, withTopology } from '../../admin/connect.js';
import { OperatorError } from '../../common/errors.js';
import { infoField } from '../../common/info.js';
import { quote } from '../../common/quote.js';
import { atMost } from '../../common/wait.js';
import { noRoomError, usableRoom } from '../../moves/capacity.js';
import { type MemoryReport, memoryOf } from '../../routing/locator/memory-sampler.js';
import type { Bucket } from '../../topology/bucket.js';
import type { Buckets } from '../../topology/buckets.js';
import type { ImportOptions } from './options.js';

/** While no bucket has a memory limit, the buckets are asked at most this often. */
const IDLE_POLL_MS = 250;
/** A bucket that takes longer to answer is skipped. The writes to that bucket wait anyway. */
const INFO_TIMEOUT_MS = 2000;
export const MAX_CLOCK_LEAD_MS = 1000;

interface Servers {
  readonly topology: Buckets;
  /** Returns the buckets that may hold keys. */
  all(): readonly Bucket[];
  /** Returns the buckets that take new keys. */
  open(): readonly Bucket[];
}

/** Returns the minimum by which a server's clock is ahead of this machine's. `info` must have just arrived. */
const clockLeadOf = (info: string): number => Number(infoField(info, 'server_time_usec')) / 1000 - Date.now();

/** Reads the buckets' INFO during an import, and throws before they would lose keys. */
export class BucketGuard {
  /** Whether any bucket had a memory limit that matters to the import, when the buckets were last asked. */
  hasMemoryLimit = false;
  /** The last `evicted_keys` of each Redis process. */
  private readonly evicted = new Map<string, number>();
  private askedAt = Number.NEGATIVE_INFINITY;

  private constructor(
    private readonly servers: Servers,
    private readonly allowEviction: boolean,
  ) {}

  /** Runs `work` with a guard that has direct connections to the buckets, because the proxy merges their INFO. */
  static async run<T>(options: ImportOptions, work: (guard: BucketGuard) => Promise<T>): Promise<T> {
    const { sharding, log } = options.proxy;
    const admin = { ...options.proxy, log: log.child({}, { level: 'silent' }) };
    // The result of `work` bypasses the helpers below, because they reword the errors that pass through them.
    let outcome: Promise<T> | undefined;
    const use = async (topology: Buckets, all: Servers['all'], open = all): Promise<void> => {
      await atMost(INFO_TIMEOUT_MS, Promise.all(all().map((bucket) => bucket.whenAvailable())));
      outcome = work(new BucketGuard({ topology, all, open }, options.allowEviction ?? false));
      await outcome.catch(() => {});
    };
    if (sharding.mode === 'cluster')
      await withCluster(admin, sharding.seeds, (cluster) => use(cluster, () => cluster.active));
    else if (sharding.mode === 'single')
      await withTopology(admin, sharding.bucket, (topology) => use(topology, () => topology.inUse));
    else
      await withDeployment(admin, sharding, ({ topology, registry }) =>
        use(
          topology,
          () => registry.buckets,
          () => registry.open,
        ),
      );
    return outcome as Promise<T>;
  }

  /** Throws if a bucket's clock is so far ahead that it would drop keys which still have time to live. */
  async assertClocks(): Promise<void> {
    await this.ask((bucket, info) => {
      const lead = clockLeadOf(info);
      if (lead > MAX_CLOCK_LEAD_MS)
        throw new OperatorError(
          `the clock of ${quote(bucket.name)} is ${Math.round(lead / 1000)} s ahead of this machine's, so keys would expire early there. Set the clocks right`,
        );
    });
  }

  /** Returns the bucket whose master has this replication ID, if there is one. */
  async bucketWithReplicationId(replicationId: string): Promise<Bucket | undefined> {
    let found: Bucket | undefined;
    await this.ask((bucket, info) => {
      if (infoField(info, 'master_replid') === replicationId) found = bucket;
    });
    return found;
  }

  /** Throws unless the open buckets together have room for this many bytes. */
  async assertRoomForAll(bytes: number): Promise<void> {
    const open = this.servers.open();
    const reports = [...(await this.measure())].filter(([bucket]) => open.includes(bucket));
    const rooms = reports.map(([, memory]) => usableRoom(memory, this.allowEviction));
    if (reports.length === open.length && bytes > rooms.reduce((a, b) => a + b, 0) && open.length > 0)
      throw noRoomError(bytes, new Map(reports.map(([{ name }, memory]) => [name, memory])));
    // Placement never skips a bucket that evicts, so such a bucket must have room for its share.
    this.assertNoEviction(reports, bytes / open.length);
  }

  /** Throws if a write of this size could make a bucket evict keys. The whole write may go to any one bucket. */
  async beforeWrite(bytes: number): Promise<void> {
    if (this.allowEviction || (!this.hasMemoryLimit && performance.now() - this.askedAt < IDLE_POLL_MS))
      return;
    const reports = [...(await this.measure())];
    if (bytes > 0) this.assertNoEviction(reports, bytes);
  }

  /**
   * Returns each bucket's memory use. Throws if a bucket has evicted keys since it was last asked, because
   * they may have been imported keys.
   */
  async measure(): Promise<Map<Bucket, MemoryReport>> {
    const reports = new Map<Bucket, MemoryReport>();
    await this.ask((bucket, info) => {
      reports.set(bucket, memoryOf(info));
      const [runId, count] = [infoField(info, 'run_id') ?? '', Number(infoField(info, 'evicted_keys'))];
      const before = this.evicted.get(runId) ?? count;
      this.evicted.set(runId, count);
      if (count > before && !this.allowEviction)
        throw new OperatorError(
          `${quote(bucket.name)} has evicted ${count - before} keys during the import. Raise its maxmemory, or give --allow-eviction for a cache that may lose keys`,
        );
    });
    this.askedAt = performance.now();
    this.hasMemoryLimit = [...reports.values()].some((memory) =>
      Number.isFinite(usableRoom(memory, this.allowEviction)),
    );
    return reports;
  }

  /**
   * Throws if a bucket would evict keys to store `bytes`. A `noeviction` bucket refuses the write instead,
   * which also stops the import.
   */
  private assertNoEviction(reports: readonly [Bucket, MemoryReport][], bytes: number): void {
    for (const [{ name }, memory] of reports) {
      if (memory.policy !== 'noeviction' && bytes > usableRoom(memory, this.allowEviction))
        throw noRoomError(bytes, new Map([[name, memory]]));
    }
  }

  /** Calls `visit` with the INFO of each bucket that answers. */
  private async ask(visit: (bucket: Bucket, info: string) => void): Promise<void> {
    const { topology } = this.servers;
    const askOne = async (bucket: Bucket): Promise<void> => {
      let info: string | undefined;
      const read = async (): Promise<void> => {
        info = await topology.control(bucket).runOnce((redis) => redis.info());
      };
      if (bucket.available) await atMost(INFO_TIMEOUT_MS, read());
      if (info !== undefined) visit(bucket, info);
    };
    await Promise.all(this.servers.all().map(askOne));
  }
}
