import type { ServerAccess } from '../common/access.js';
import type { Address } from '../common/address.js';
import type { Bucket } from './bucket.js';
import { Buckets, type BucketsOptions } from './buckets.js';
import type { ReplicaReport } from './sentinel-queries.js';
import { type MasterView, Sentinels } from './sentinels.js';

export interface TopologyOptions extends BucketsOptions {
  readonly sentinels: readonly Address[];
  readonly sentinelAccess: ServerAccess;
}

/** The buckets whose masters are found through Sentinel. */
export class Topology extends Buckets {
  readonly sentinels: Sentinels;

  constructor(options: TopologyOptions) {
    super(options);
    const { sentinels: seeds, sentinelAccess: access, log } = options;
    this.sentinels = new Sentinels({
      seeds,
      access,
      nodeAccess: options.access,
      log,
      onChange: () => this.update(),
    });
  }

  /** Returns the bucket of this name, or undefined if Sentinel does not monitor the name. */
  find(name: string): Bucket | undefined {
    const bucket = this.byName.get(name);
    if (bucket !== undefined) return bucket.gone ? undefined : bucket;
    return this.sentinels.reachable.some((link) => link.masters?.has(name)) ? this.bucket(name) : undefined;
  }

  reportedReplicas(bucket: Bucket): Promise<ReplicaReport[] | undefined> {
    return this.sentinels.replicas(bucket.name);
  }

  override close(): void {
    this.sentinels.close();
    super.close();
  }

  protected view(name: string): MasterView {
    return this.sentinels.view(name);
  }
}
