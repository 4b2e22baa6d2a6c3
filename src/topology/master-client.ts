import type { Redis } from 'ioredis';
import type { UpstreamListener } from '../backend/upstream.js';
import type { ServerAccess } from '../common/access.js';
import { coalesced } from '../common/wait.js';
import type { Bucket } from './bucket.js';
import { ControlClient, isReplyError } from './control-client.js';
import { parseReplication, type ReplicationInfo } from './replication-info.js';

/** The work is given up after this many consecutive failures that no outage explains. */
const MAX_ATTEMPTS = 3;

/** A control connection that follows a bucket's master. */
export class MasterClient implements UpstreamListener {
  private client: ControlClient | undefined;
  private generation = 0;
  /** Reads INFO replication. Callers that ask at the same time share one request. */
  readonly replicationInfo: () => Promise<ReplicationInfo> = coalesced(async () =>
    parseReplication(await this.run((redis) => redis.info('replication'))),
  );

  constructor(
    readonly bucket: Bucket,
    private readonly access: ServerAccess,
  ) {
    bucket.watch(this);
  }

  /**
   * Runs `work` on the master, and waits for a master as commands do. `work` must be safe to repeat: it runs
   * again from the start if the master is lost or replaced.
   */
  async run<T>(work: (redis: Redis) => Promise<T>): Promise<T> {
    for (let failures = 0; ; ) {
      while (!this.bucket.available) await this.bucket.whenAvailable();
      const { term, holdsWrites } = this.bucket;
      try {
        return await this.runOnce(work);
      } catch (error) {
        if (isReplyError(error) && (error as Error).message.includes('NOREPLICAS')) {
          // A failover causes NOREPLICAS while the new master has no replica yet, or once the old master has
          // lost its replicas.
          if (!holdsWrites && this.bucket.available && this.bucket.term === term) throw error;
          await this.bucket.whenWritable();
          continue;
        }
        if (isReplyError(error) && !/READONLY|^LOADING|^UNBLOCKED/.test((error as Error).message))
          throw error;
        if (!isReplyError(error) && !this.client?.ended) throw error;
        await this.bucket.verify();
        if (this.bucket.available && this.bucket.term === term && ++failures === MAX_ATTEMPTS) throw error;
      }
    }
  }

  /** Runs `work` once on the current master, even if the bucket is unavailable. */
  runOnce<T>(work: (redis: Redis) => Promise<T>): Promise<T> {
    const { master, generation, problem } = this.bucket;
    if (master === undefined) return Promise.reject(new Error(problem));
    if (this.client === undefined || this.client.ended) {
      this.client = new ControlClient(master, this.access);
      this.generation = generation;
    }
    return this.client.run(work);
  }

  upstreamChanged(): void {
    if (this.generation !== this.bucket.generation || this.bucket.failure !== undefined) this.client?.close();
  }

  close(): void {
    this.bucket.unwatch(this);
    this.client?.close();
  }
}
