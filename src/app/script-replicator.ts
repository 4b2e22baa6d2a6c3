import type { Redis } from 'ioredis';
import type { ScriptCache } from '../handlers/script-cache.js';
import type { Bucket } from '../topology/bucket.js';
import type { Buckets } from '../topology/buckets.js';
import { isReplyError } from '../topology/control-client.js';

async function hasFunctions(redis: Redis): Promise<boolean> {
  return ((await redis.call('FUNCTION', 'LIST')) as unknown[]).length > 0;
}

/** Copies clients' scripts and functions to a new bucket, and their scripts to a bucket's new master. */
export class ScriptReplicator {
  private readonly watched = new Set<Bucket>();

  constructor(
    private readonly topology: Buckets,
    private readonly scripts: ScriptCache,
  ) {}

  /** Loads the scripts on each new master of the bucket from now on. Redis replicates functions itself. */
  follow(bucket: Bucket): Bucket {
    if (!this.watched.has(bucket)) {
      const prepare = (): Promise<void> =>
        this.topology
          .control(bucket)
          .runOnce((redis) => this.scripts.loadAll(redis))
          .catch(() => {});
      bucket.watch({ upstreamChanged: () => {}, prepare });
      this.watched.add(bucket);
    }
    return bucket;
  }

  /** Copies the scripts, and the functions of one of the `others`, to a bucket that joins the deployment. */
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
      // An error reply is ignored: Redis 6 has no functions, and another proxy may have restored them first.
      if (!isReplyError(error)) throw error;
    }
  }
}
