import type { Logger } from 'pino';
import type { LocatorSettings } from '../../common/options.js';
import type { Bucket } from '../../topology/bucket.js';
import type { Topology } from '../../topology/topology.js';
import { ShardKeyFinder } from '../shard-key.js';
import { BucketRegistry } from './bucket-registry.js';
import type { LocatorLayout } from './layout.js';
import { Locator } from './locator.js';
import { MemorySampler } from './memory-sampler.js';
import { ReplicationGuard } from './replication-guard.js';

/** The objects that both a proxy and an operator's command need in order to use the locator. */
export interface LocatorParts {
  readonly topology: Topology;
  readonly locator: Locator;
  readonly registry: BucketRegistry;
  readonly shardKeys: ShardKeyFinder;
}

export interface LocatorPartsOptions {
  readonly waitMs: number;
  readonly log: Logger;
  readonly copyScripts: (bucket: Bucket, others: readonly Bucket[]) => Promise<void>;
}

export function locatorParts(
  topology: Topology,
  layout: LocatorLayout,
  settings: LocatorSettings,
  options: LocatorPartsOptions,
): LocatorParts {
  const bucket = topology.bucket(settings.locatorName);
  const guard = new ReplicationGuard(bucket, topology.sentinels, options);
  const locator = new Locator(topology.control(bucket, 'lookups'), topology.control(bucket), guard, layout);
  const memorySampler = new MemorySampler(topology, settings.placement === 'least-memory');
  return {
    topology,
    locator,
    registry: new BucketRegistry(locator, topology, { ...options, memorySampler }),
    shardKeys: new ShardKeyFinder(settings.shardKeyRule, settings.shardKeyDelimiters),
  };
}
