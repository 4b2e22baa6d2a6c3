import { performance } from 'node:perf_hooks';
import type { Bucket } from '../../topology/bucket.js';
import type { Buckets } from '../../topology/buckets.js';
import { hasWritesUpTo, type ReplicationPosition } from '../../topology/replication-info.js';

type Points = ReadonlyMap<Bucket, ReplicationPosition | undefined>;

const bitOf = (bucket: Bucket): number => 1 << (bucket.id % 30);

/**
 * Records what WAIT and WAITAOF must know of one client's writes: their buckets, and whether a failover may
 * have lost any.
 *
 * A direct client of Redis loses its connection in a failover, and its next WAIT covers only later writes. A
 * client of the proxy keeps its connection. The record of possible loss therefore restarts at the first write
 * after a WAIT that either reported the loss, by answering 0, or got as many replicas as it asked for.
 */
export class ClientWrites {
  /** One bit for each bucket written to. Buckets may share a bit, which only makes WAIT ask more buckets. */
  private bucketBits = 0;
  /** A master that was replaced or unreachable after this time may lack a write. It is 0 before the first write. */
  private since = 0;
  private isOutsideRedis = false;
  /** Whether the last WAIT told the client that its writes are safe, or that they may be lost. */
  private isReported = false;
  /**
   * For each bucket, a replication offset past all the client's writes. Set from a successful WAIT to the next write.
   */
  private confirmed: Points | undefined = undefined;

  /** Records a write. It runs for every write, so it reads the clock only when the record restarts. */
  add(bucket: Bucket): void {
    this.bucketBits |= bitOf(bucket);
    if (this.since === 0 || this.isReported) this.restart();
  }

  /** Records a write that the fallback acknowledged and that Redis does not have yet. */
  addOutsideRedis(): void {
    if (this.since === 0 || this.isReported) this.restart();
    this.isOutsideRedis = true;
  }

  includes(bucket: Bucket): boolean {
    return (this.bucketBits & bitOf(bucket)) !== 0;
  }

  mayBeLost(written: readonly Bucket[]): boolean {
    return (
      this.isOutsideRedis ||
      (this.since > 0 && written.some(({ termStartedAt }) => termStartedAt > this.since))
    );
  }

  /** Counts confirmed writes as safe again if the replication offset of each new master shows that it has them. */
  async checkNewMasters(topology: Buckets): Promise<void> {
    const startedAt = performance.now();
    const disturbed = [...(this.confirmed ?? [])].filter(([bucket]) => bucket.termStartedAt > this.since);
    if (disturbed.length === 0 || disturbed.some(([bucket]) => !bucket.available)) return;
    const kept = await Promise.all(
      disturbed.map(async ([bucket, point]) => {
        const control = topology.control(bucket, 'wait');
        const master = await control.replicationInfo().catch(() => undefined);
        return point !== undefined && master !== undefined && hasWritesUpTo(master, point);
      }),
    );
    if (kept.every(Boolean)) this.since = startedAt;
  }

  reportedLost(): void {
    this.isReported = true;
  }

  /** Records the end of a WAIT. `confirmed` is undefined unless the WAIT asked for replicas and got them all. */
  waited(confirmed: Points | undefined): void {
    this.isReported = confirmed !== undefined;
    this.confirmed = confirmed;
  }

  private restart(): void {
    this.since = performance.now();
    this.isOutsideRedis = false;
    this.isReported = false;
    this.confirmed = undefined;
  }
}
