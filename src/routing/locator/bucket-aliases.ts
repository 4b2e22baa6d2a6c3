import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import type { Bucket } from '../../topology/bucket.js';

/** How long to wait for the Sentinels to name the master of a bucket that is new to this process. */
const MASTER_WAIT_MS = 500;
const POLL_MS = 5;

/**
 * Waits briefly for a bucket's master to be known, and reads its run ID. It does not wait for a master that is down.
 */
export async function askIdentity(bucket: Bucket): Promise<void> {
  const deadline = performance.now() + MASTER_WAIT_MS;
  while (bucket.master === undefined && !bucket.gone && performance.now() < deadline) await sleep(POLL_MS);
  await bucket.verify();
}

/** Whether two buckets are known to be one Redis process. It compares run IDs, since a server has many addresses. */
export function areOneServer(a: Bucket, b: Bucket): boolean {
  const runId = a.identity?.runId;
  return runId !== undefined && runId !== '' && runId === b.identity?.runId;
}

/** Detects aliases: buckets that are only another Sentinel name for an earlier bucket, or for the locator. */
export class BucketAliases {
  private originals = new Map<Bucket, Bucket>();
  private readonly asked = new WeakSet<Bucket>();

  constructor(
    private readonly locator: Bucket,
    private readonly log: Logger,
  ) {}

  get all(): Bucket[] {
    return [...this.originals.keys()];
  }

  /** Returns the bucket, or the locator, of which this bucket is an alias. */
  originalOf(bucket: Bucket): Bucket | undefined {
    return this.originals.get(bucket);
  }

  /** Reads the run IDs of buckets that have not been seen before. */
  async identify(buckets: readonly Bucket[]): Promise<void> {
    const unknown = buckets.filter((bucket) => !this.asked.has(bucket) && !bucket.identity?.runId);
    for (const bucket of buckets) this.asked.add(bucket);
    await Promise.all(unknown.map(askIdentity));
  }

  /**
   * Returns the buckets without duplicates of one process, including aliases that `withoutAliases` has not seen yet.
   */
  distinct(buckets: readonly Bucket[]): Bucket[] {
    const seen = new Set([this.locator.identity?.runId]);
    return buckets.filter(
      ({ identity }) => !identity?.runId || (!seen.has(identity.runId) && seen.add(identity.runId)),
    );
  }

  /** Returns the buckets without the aliases, and remembers the aliases. */
  withoutAliases(buckets: readonly Bucket[]): Bucket[] {
    const known = this.originals;
    const distinct: Bucket[] = [];
    this.originals = new Map();
    for (const bucket of buckets) {
      // A known alias stays one until both names have a master, because they do not follow a failover at the
      // same moment.
      const first = [this.locator, ...distinct].find(
        (other) =>
          areOneServer(bucket, other) ||
          (known.get(bucket) === other && !(bucket.available && other.available)),
      );
      if (first === undefined) distinct.push(bucket);
      else this.originals.set(bucket, first);
      if (first === undefined || known.has(bucket)) continue;
      this.log.error(
        { bucket: bucket.name, sameAs: first.name },
        'a second name for one server gets no new keys; "keyferry bucket remove" takes it out',
      );
    }
    return distinct;
  }
}
