import type { Bucket } from '../../topology/bucket.js';
import type { Buckets } from '../../topology/buckets.js';
import { contains, type LogPoint } from '../../topology/replication-info.js';
import type { ProxySession } from '../context.js';
import { readInfo } from './progress.js';

type Points = ReadonlyMap<Bucket, LogPoint | undefined>;

/**
 * Whether a client's writes may be missing from the masters whose replicas a wait counts.
 *
 * A client of Redis loses its connection with the master, and starts anew. Here a client starts anew with its first
 * write after a wait that gave 0 for this reason, or that gave as many replicas as it asked for.
 */
export class WritesAtRisk {
  /** A master that was disturbed after this time may lack a write. It is 0 until there is a write. */
  private since = 0;
  private isOutsideRedis = false;
  /** The last wait has told the client what became of its writes. */
  private isReported = false;
  /** Set while the last wait's answer stands: for each bucket, a point that is past all the client's writes. */
  private confirmed: Points | undefined;

  /** `at` is on the clock of `performance.now`. */
  wrote(at: number): void {
    if (this.since === 0 || this.isReported) this.since = at;
    if (this.isReported) this.isOutsideRedis = false;
    this.isReported = false;
    this.confirmed = undefined;
  }

  /** For a write that was acknowledged without reaching Redis, as the fallback's are. */
  wroteOutsideRedis(): void {
    this.wrote(performance.now());
    this.isOutsideRedis = true;
  }

  mayBeLost(written: readonly Bucket[]): boolean {
    return (
      this.isOutsideRedis || (this.since > 0 && written.some(({ disturbedAt }) => disturbedAt > this.since))
    );
  }

  /** Confirmed writes are not lost if each new master's log shows that it has them. */
  async lookInNewMasters(topology: Buckets): Promise<void> {
    const startedAt = performance.now();
    const disturbed = [...(this.confirmed ?? [])].filter(([bucket]) => bucket.disturbedAt > this.since);
    if (disturbed.length === 0 || disturbed.some(([bucket]) => !bucket.available)) return;
    const kept = await Promise.all(
      disturbed.map(async ([bucket, point]) => {
        const master = await readInfo(topology.control(bucket, 'wait')).catch(() => undefined);
        return point !== undefined && master !== undefined && contains(master, point);
      }),
    );
    if (kept.every(Boolean)) this.since = startedAt;
  }

  reportedLost(): void {
    this.isReported = true;
  }

  /** `confirmed` is undefined unless the wait asked for replicas, and got them all. */
  waited(confirmed: Points | undefined): void {
    this.isReported = confirmed !== undefined;
    this.confirmed = confirmed;
  }
}

const bySession = new WeakMap<ProxySession, WritesAtRisk>();

/** The client's record, with the writes that it has sent since this was last called. */
export function writesAtRisk(session: ProxySession): WritesAtRisk {
  const writes = bySession.get(session) ?? new WritesAtRisk();
  bySession.set(session, writes);
  if (session.writtenAt > 0) writes.wrote(session.writtenAt);
  session.writtenAt = 0;
  return writes;
}
