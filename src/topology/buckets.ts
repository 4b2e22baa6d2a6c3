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

/** Holds the buckets in use and their control connections. A subclass says which node is each bucket's master. */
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

  /** Returns the bucket of this name. The first call starts watching its master. */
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

  /** Returns the control connection to a bucket's master. Slow work passes a `purpose` to get its own connection. */
  control(bucket: Bucket, purpose = ''): MasterClient {
    const key = `${bucket.id} ${purpose}`;
    const client = this.clients.get(key) ?? new MasterClient(bucket, this.bucketOptions.access);
    this.clients.set(key, client);
    return client;
  }

  /** Returns the replicas to read from. The first call starts watching them. */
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

  /** Lists the replicas that could take over, or returns undefined if no Sentinel can be asked. */
  abstract reportedReplicas(bucket: Bucket): Promise<ReplicaReport[] | undefined>;

  close(): void {
    this.closed = true;
    for (const part of [...this.replicaSets.values(), ...this.byName.values(), ...this.clients.values()])
      part.close();
  }

  protected abstract view(name: string): MasterView;

  /** Gives each bucket the latest view of its master. */
  protected update(): void {
    for (const bucket of this.byName.values()) bucket.apply(this.view(bucket.name));
  }
}
