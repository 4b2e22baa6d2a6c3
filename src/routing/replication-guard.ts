import type { Redis } from 'ioredis';
import type { Logger } from 'pino';
import { sameAddress } from '../common/address.js';
import { quote } from '../common/quote.js';
import { ReplyError } from '../resp/encode.js';
import type { Bucket } from '../topology/bucket.js';
import type { Sentinels } from '../topology/sentinels.js';

const WAIT_STEP_MS = 200;
/** How long a count of the replicas is used before Sentinel is asked again. */
const COUNT_AGE_MS = 500;

/** Makes sure that what a master holds would survive its failover. */
export class ReplicationGuard {
  private replicas = -1;
  private countedAt = Number.NEGATIVE_INFINITY;
  private countedGeneration = 0;

  constructor(
    private readonly bucket: Bucket,
    private readonly sentinels: Sentinels,
    private readonly options: { readonly waitMs: number; readonly log: Logger },
  ) {}

  /**
   * Waits until every replica that Sentinel might promote has all that the master has now. Returns false at once
   * when there is no such replica. `touch` is a write with no effect: from Redis 7.2 on, WAIT covers nothing later
   * than the connection's own last write.
   */
  async replicate(redis: Redis, touch: () => Promise<unknown>): Promise<boolean> {
    const deadline = performance.now() + this.options.waitMs;
    for (let retry = false; ; retry = true) {
      const replicas = await this.count(retry);
      if (replicas === 0) return false;
      const [, acknowledged] = await Promise.all([
        touch().catch(() => {}),
        redis.wait(replicas, WAIT_STEP_MS),
      ]);
      if (acknowledged >= replicas) return true;
      if (performance.now() > deadline) {
        throw new ReplyError(`NOREPLICAS a replica of ${quote(this.bucket.name)} is up but does not keep up`);
      }
    }
  }

  private async count(anew: boolean): Promise<number> {
    const { bucket } = this;
    const fresh =
      performance.now() - this.countedAt < COUNT_AGE_MS && this.countedGeneration === bucket.generation;
    if (fresh && !anew) return this.replicas;

    const { generation } = bucket;
    const reported = await this.sentinels.replicas(bucket.name);
    const known = reported?.filter(({ address }) => !sameAddress(address, bucket.master));
    const promotable = known?.filter((replica) => replica.promotable);
    // A replica that is still loading its first copy would never acknowledge. Sentinel is up to ten seconds late
    // in seeing that it has finished, so the master's own count is taken too.
    const linked = promotable?.filter((replica) => replica.linked).length ?? 0;
    const following = bucket.followers.length - ((known?.length ?? 0) - (promotable?.length ?? 0));
    const replicas = Math.max(linked, following, Math.min(bucket.followers.length, promotable?.length ?? 0));

    if (replicas === 0 && this.replicas !== 0) {
      // A master also loses its replica when that is promoted. Then the wait must go on until the switch ends it.
      await this.sentinels.refresh();
      const demoted = known?.length !== reported?.length;
      if (demoted || !bucket.available || bucket.generation !== generation) return 1;
      this.options.log.warn(
        { bucket: bucket.name },
        'no replica is up: new locations are stored on the master alone',
      );
    }
    this.replicas = replicas;
    this.countedAt = performance.now();
    this.countedGeneration = generation;
    return replicas;
  }
}
