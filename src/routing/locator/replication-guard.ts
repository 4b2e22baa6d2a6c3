import type { Redis } from 'ioredis';
import type { Logger } from 'pino';
import { formatAddress, sameAddress } from '../../common/address.js';
import { quote } from '../../common/quote.js';
import { ReplyError } from '../../resp/encode.js';
import type { Bucket } from '../../topology/bucket.js';
import { type Promotable, PromotableFinder, replicasBehind } from '../../topology/promotable.js';
import { parseReplication, type ReplicationInfo, replicasAtOffset } from '../../topology/replication-info.js';
import type { Sentinels } from '../../topology/sentinels.js';

const WAIT_STEP_MS = 100;
/** How long the list of replicas is used before Sentinel is asked again. */
const MAX_LIST_AGE_MS = 500;

export interface GuardOptions {
  readonly waitMs: number;
  readonly log: Logger;
  /**
   * Also waits for a replica that is in a full sync, and for a replica that only Sentinel can see. A move
   * needs this, because it deletes the other copy of a key. A lookup does not, because a lost location can be
   * found again in the buckets.
   */
  readonly strict?: boolean | undefined;
}

interface ReplicaList {
  readonly replicas: readonly Promotable[];
  /** False when a replica may be missing from the list, or the master may have been replaced. The wait then goes on. */
  readonly isComplete: boolean;
  /** The addresses of the master's online replicas when the list was made. */
  readonly onlineAddresses: string;
  readonly generation: number;
  readonly listedAt: number;
}

const readMaster = async (redis: Redis): Promise<ReplicationInfo> =>
  parseReplication(await redis.info('replication'));

const onlineAddressesOf = (master: ReplicationInfo): string =>
  replicasAtOffset(master, 0)
    .map(({ address }) => formatAddress(address))
    .join();

/** Waits until a master's replicas have its writes, so that the writes would survive a failover. */
export class ReplicationGuard {
  private readonly finder: PromotableFinder;
  /** The last complete list. */
  private required: ReplicaList | undefined;

  constructor(
    private readonly bucket: Bucket,
    private readonly sentinels: Sentinels,
    private readonly options: GuardOptions,
  ) {
    this.finder = new PromotableFinder(bucket.name, sentinels, () => bucket.access);
  }

  /**
   * Waits until each replica that Sentinel might promote has every write that the master has now. Returns
   * false at once when there is no such replica. It usually takes one round trip.
   *
   * The replication offsets in INFO decide, because WAIT also counts replicas that cannot be promoted. WAIT
   * only makes the master request acknowledgements, and blocks until they arrive. `touch` is a write that
   * changes no data. It forces new acknowledgements, and from Redis 7.2 on WAIT does not block without it.
   */
  async replicate(redis: Redis, touch: () => Promise<unknown>): Promise<boolean> {
    const deadline = performance.now() + this.options.waitMs;
    let required = this.recentList() ?? (await this.list(await readMaster(redis)));
    if (required.isComplete && required.replicas.length === 0) return false;

    // Send the commands in one write, so that no other client's command moves the offset past what WAIT waits for.
    redis.stream.cork();
    const replies = Promise.all([
      touch().catch(() => {}),
      readMaster(redis),
      redis.wait(required.replicas.length, WAIT_STEP_MS),
      readMaster(redis),
    ]);
    redis.stream.uncork();
    let [, { offset }, counted, master] = await replies;
    for (;;) {
      if (required.onlineAddresses !== onlineAddressesOf(master)) required = await this.list(master);
      const late = replicasBehind(required.replicas, master, offset);
      if (required.isComplete && late.length === 0 && master.isMaster) return required.replicas.length > 0;
      if (performance.now() > deadline) throw this.failure(late);

      // WAIT may count replicas that lack the offset, so ask for one more than it counted, or it would not block.
      const acknowledged = replicasAtOffset(master, offset).length;
      [counted, master] = await Promise.all([
        redis.wait(Math.max(counted, acknowledged) + 1, WAIT_STEP_MS),
        readMaster(redis),
      ]);
      if (!required.isComplete || replicasBehind(required.replicas, master, offset).length > 0)
        required = await this.list(master);
    }
  }

  private recentList(): ReplicaList | undefined {
    const { required } = this;
    const isRecent = required !== undefined && performance.now() - required.listedAt < MAX_LIST_AGE_MS;
    return isRecent && required.generation === this.bucket.generation ? required : undefined;
  }

  private async list(master: ReplicationInfo): Promise<ReplicaList> {
    const { bucket, finder, options } = this;
    const { generation } = bucket;
    const found = await finder.find(master);
    // A former master is left out: it gets no new writes until Sentinel demotes it, ten seconds after a failover.
    const replicas = found.replicas.filter(
      ({ state }) => state === 'replica' || (state === 'syncing' && options.strict),
    );
    const before = this.required?.generation === generation ? this.required.replicas : undefined;
    const hasLostOne =
      before?.some(({ address }) => !replicas.some((replica) => sameAddress(replica.address, address))) ??
      (replicas.length === 0 || replicas.length < found.listed.length);

    // A replica also disappears when it is promoted. In that case the wait must last until the failover ends it.
    if (hasLostOne) await this.sentinels.refresh();
    const isReplaced =
      found.listed.some((address) => sameAddress(address, bucket.master)) ||
      !bucket.available ||
      bucket.generation !== generation;
    const isComplete =
      !(hasLostOne && isReplaced) && !(options.strict && (await finder.mayMissReplicas(found)));

    const required = {
      replicas,
      isComplete,
      onlineAddresses: onlineAddressesOf(master),
      generation,
      listedAt: performance.now(),
    };
    if (isComplete && replicas.length === 0 && this.required?.replicas.length !== 0) {
      options.log.warn(
        { bucket: bucket.name },
        'no replica is up: new locations are stored on the master alone',
      );
    }
    if (isComplete) this.required = required;
    else if (this.required !== undefined) this.required = { ...this.required, listedAt: -Infinity };
    return required;
  }

  private failure(late: readonly Promotable[]): ReplyError {
    const { bucket, options } = this;
    const replicas = late.map(({ address }) => formatAddress(address));
    options.log.warn(
      { bucket: bucket.name, replicas },
      'a replica that Sentinel could promote does not keep up',
    );
    return new ReplyError(`NOREPLICAS a replica of ${quote(bucket.name)} is up but does not keep up`);
  }
}
