import { Bucket, type BucketOptions } from './bucket.js';
import { MasterClient } from './master-client.js';
import { ReplicaSet } from './replica-set.js';
import type { ReplicaReport } from './sentinel-queries.js';
import type { MasterView, Sentinels } from './sentinels.js';

const DEFAULT_MAX_LAG_MS = 1000;

export interface BucketsOptions extends BucketOptions {
  /** How far a replica may be behind and still be read from. */
  readonly maxLagMs?: number | undefined;
}

/** The buckets in use, and the proxy's own connections to them. A subclass says which node each bucket is. */
export abstract class Buckets {
  abstract readonly sentinels: Sentinels | undefined;

  protected readonly byName = new Map<string, Bucket>();
  private readonly clients = new Map<string, MasterClient>();
  private readonly replicaSets = new Map<Bucket, ReplicaSet>();
  private closed = false;

  constructor(private readonly bucketOptions: BucketsOptions) {}

  get inUse(): Bucket[] {
    return [...this.byName.values()];
  }

  /** The bucket of this name, which is watched from now on. */
  bucket(name: string): Bucket {
    let bucket = this.byName.get(name);
    if (bucket === undefined) {
      bucket = new Bucket(name, this.bucketOptions);
      this.byName.set(name, bucket);
      if (this.closed) bucket.close();
      else bucket.apply(this.view(name));
    }
    return bucket;
  }

  /** The proxy's own connection to a bucket's master. Work that blocks it names a `purpose`, and gets another. */
  control(bucket: Bucket, purpose = ''): MasterClient {
    const key = `${bucket.id} ${purpose}`;
    const client = this.clients.get(key) ?? new MasterClient(bucket, this.bucketOptions.access);
    this.clients.set(key, client);
    return client;
  }

  /** The replicas to read from, which are watched from now on. */
  replicasOf(bucket: Bucket): ReplicaSet {
    let replicas = this.replicaSets.get(bucket);
    if (replicas === undefined) {
      const { maxLagMs = DEFAULT_MAX_LAG_MS } = this.bucketOptions;
      replicas = new ReplicaSet(this.control(bucket, 'replicas'), { ...this.bucketOptions, maxLagMs });
      this.replicaSets.set(bucket, replicas);
      if (this.closed) replicas.close();
    }
    return replicas;
  }

  /** The replicas that could take over. Undefined when that cannot be found out. */
  abstract reportedReplicas(bucket: Bucket): Promise<ReplicaReport[] | undefined>;

  close(): void {
    this.closed = true;
    for (const part of [...this.replicaSets.values(), ...this.byName.values(), ...this.clients.values()])
      part.close();
  }

  protected abstract view(name: string): MasterView;

  /** Tells each bucket the latest. */
  protected update(): void {
    for (const bucket of this.byName.values()) bucket.apply(this.view(bucket.name));
  }
}
