import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import type { Bucket } from '../../topology/bucket.js';

/** How long the Sentinels get to name the master of a bucket that is new to this process. */
const NAMING_MS = 500;
const POLL_MS = 5;

/** Gives a bucket a moment to say which process it is. It does not wait for one that is down. */
export async function askIdentity(bucket: Bucket): Promise<void> {
  const deadline = performance.now() + NAMING_MS;
  while (bucket.master === undefined && !bucket.disowned && performance.now() < deadline)
    await sleep(POLL_MS);
  await bucket.verify();
}

/** Whether two names lead to one Redis process, as far as is known. Addresses cannot tell, since a server has many. */
export function areOneServer(a: Bucket, b: Bucket): boolean {
  const runId = a.identity?.runId;
  return runId !== undefined && runId !== '' && runId === b.identity?.runId;
}

/** Finds the buckets that are only another name for an earlier bucket, or for the locator. */
export class SecondNames {
  private firstNames = new Map<Bucket, Bucket>();
  private readonly asked = new WeakSet<Bucket>();

  constructor(
    private readonly locator: Bucket,
    private readonly log: Logger,
  ) {}

  get all(): Bucket[] {
    return [...this.firstNames.keys()];
  }

  /** The bucket, or the locator, that this one is a second name for. */
  firstNameOf(bucket: Bucket): Bucket | undefined {
    return this.firstNames.get(bucket);
  }

  /** Gives the buckets that are new a moment to say which process they are. */
  async identify(buckets: readonly Bucket[]): Promise<void> {
    const unknown = buckets.filter((bucket) => !this.asked.has(bucket) && !bucket.identity?.runId);
    for (const bucket of buckets) this.asked.add(bucket);
    await Promise.all(unknown.map(askIdentity));
  }

  /** The buckets without those that have shown themselves to be second names since `leaveOut` last ran. */
  distinct(buckets: readonly Bucket[]): Bucket[] {
    const seen = new Set([this.locator.identity?.runId]);
    return buckets.filter(
      ({ identity }) => !identity?.runId || (!seen.has(identity.runId) && seen.add(identity.runId)),
    );
  }

  /** The buckets without the second names, which it remembers. */
  leaveOut(buckets: readonly Bucket[]): Bucket[] {
    const known = this.firstNames;
    const distinct: Bucket[] = [];
    this.firstNames = new Map();
    for (const bucket of buckets) {
      // The two names do not follow a failover at the same moment, so a pair is kept until both have a master.
      const first = [this.locator, ...distinct].find(
        (other) =>
          areOneServer(bucket, other) ||
          (known.get(bucket) === other && !(bucket.available && other.available)),
      );
      if (first === undefined) distinct.push(bucket);
      else this.firstNames.set(bucket, first);
      if (first === undefined || known.has(bucket)) continue;
      this.log.error(
        { bucket: bucket.name, sameAs: first.name },
        'a second name for one server gets no new keys; "keyferry bucket remove" takes it out',
      );
    }
    return distinct;
  }
}
