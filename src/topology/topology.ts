import type { ServerAccess } from '../common/access.js';
import type { Address } from '../common/address.js';
import { Bucket, type BucketOptions } from './bucket.js';
import { MasterClient } from './master-client.js';
import { Sentinels } from './sentinels.js';

export interface TopologyOptions extends BucketOptions {
  readonly sentinels: readonly Address[];
  readonly sentinelAccess: ServerAccess;
}

/** The buckets in use, kept up to date from Sentinel. */
export class Topology {
  readonly sentinels: Sentinels;
  private readonly buckets = new Map<string, Bucket>();
  private readonly clients = new Map<string, MasterClient>();
  private closed = false;

  constructor(private readonly options: TopologyOptions) {
    this.sentinels = new Sentinels({
      seeds: options.sentinels,
      access: options.sentinelAccess,
      log: options.log,
      onChange: () => {
        for (const bucket of this.buckets.values()) bucket.apply(this.sentinels.view(bucket.name));
      },
    });
  }

  get inUse(): Bucket[] {
    return [...this.buckets.values()];
  }

  /** The bucket of this name, which is watched from now on. */
  bucket(name: string): Bucket {
    let bucket = this.buckets.get(name);
    if (bucket === undefined) {
      bucket = new Bucket(this.buckets.size, name, this.options);
      this.buckets.set(name, bucket);
      if (this.closed) bucket.close();
      else bucket.apply(this.sentinels.view(name));
    }
    return bucket;
  }

  /** The bucket of this name, unless Sentinel has never heard of it or has dropped it. */
  find(name: string): Bucket | undefined {
    const bucket = this.buckets.get(name);
    if (bucket !== undefined) return bucket.disowned ? undefined : bucket;
    return this.sentinels.reachable.some((link) => link.masters?.has(name)) ? this.bucket(name) : undefined;
  }

  /** The proxy's own connection to a bucket's master. Work that blocks it names a `purpose`, and gets another. */
  control(bucket: Bucket, purpose = ''): MasterClient {
    const key = `${bucket.id} ${purpose}`;
    const client = this.clients.get(key) ?? new MasterClient(bucket, this.options.access);
    this.clients.set(key, client);
    return client;
  }

  close(): void {
    this.closed = true;
    this.sentinels.close();
    for (const bucket of this.buckets.values()) bucket.close();
    for (const client of this.clients.values()) client.close();
  }
}
