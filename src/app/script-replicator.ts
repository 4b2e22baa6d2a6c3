import type { Redis } from 'ioredis';
import type { Scripts } from '../handlers/scripts.js';
import type { Bucket } from '../topology/bucket.js';
import type { Buckets } from '../topology/buckets.js';
import { isReplyError } from '../topology/control-client.js';

async function hasFunctions(redis: Redis): Promise<boolean> {
  return ((await redis.call('FUNCTION', 'LIST')) as unknown[]).length > 0;
}

/** Gives a new bucket, or a bucket's new master, the scripts and functions that clients expect everywhere. */
export class ScriptReplicator {
  private readonly followed = new Set<Bucket>();

  constructor(
    private readonly topology: Buckets,
    private readonly scripts: Scripts,
  ) {}

  /** From now on each new master of the bucket is given the scripts. Functions it has by replication. */
  follow(bucket: Bucket): Bucket {
    if (!this.followed.has(bucket)) {
      const prepare = (): Promise<void> =>
        this.topology
          .control(bucket)
          .runOnce((redis) => this.scripts.loadAll(redis))
          .catch(() => {});
      bucket.watch({ upstreamChanged: () => {}, prepare });
      this.followed.add(bucket);
    }
    return bucket;
  }

  /** For a bucket that joins the others. */
  async copyScripts(bucket: Bucket, others: readonly Bucket[]): Promise<void> {
    await this.topology.control(this.follow(bucket)).run((redis) => this.scripts.loadAll(redis));
    const source =
      others.find(({ available }) => available) ?? others.find(({ failure }) => failure === undefined);
    if (source !== undefined) await this.copyFunctions(source, bucket);
  }

  private async copyFunctions(from: Bucket, to: Bucket): Promise<void> {
    const target = this.topology.control(to);
    try {
      if (await target.run(hasFunctions)) return;
      const dump = await this.topology
        .control(from)
        .run(async (redis) => (await hasFunctions(redis)) && redis.callBuffer('FUNCTION', 'DUMP'));
      if (dump) await target.run((redis) => redis.call('FUNCTION', 'RESTORE', dump as Buffer));
    } catch (error) {
      // Redis 6 has no functions, and another proxy may have been first.
      if (!isReplyError(error)) throw error;
    }
  }
}
