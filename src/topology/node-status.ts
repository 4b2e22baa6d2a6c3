/** Describes buckets and cluster shards for status reports. */

import { formatAddress, sameAddress } from '../common/address.js';
import { messageOf } from '../common/errors.js';
import { infoField, keyCountOf } from '../common/info.js';
import { atMost } from '../common/wait.js';
import type { Bucket } from './bucket.js';
import type { Buckets } from './buckets.js';
import type { Cluster } from './cluster.js';

/** A status report gives up after this long, instead of waiting for a failover to end. */
const TIMEOUT_MS = 1500;

export interface NodeStatus {
  readonly name: string;
  readonly master: string | null;
  readonly replicas: readonly { readonly address: string; readonly healthy: boolean }[];
  /** The counts are null when the master cannot be asked, and `problem` says why. */
  readonly keys: number | null;
  readonly usedMemory: number | null;
  /** 0 for no limit. */
  readonly maxMemory: number | null;
  readonly problem: string | null;
}

export async function describeBucket(topology: Buckets, bucket: Bucket): Promise<NodeStatus> {
  let info: string | undefined;
  let problem: string | undefined;
  const ask = async (): Promise<void> => {
    try {
      info = await topology.control(bucket).run((redis) => redis.info());
    } catch (error) {
      problem = messageOf(error);
    }
  };
  await atMost(TIMEOUT_MS, ask());
  const replicas = (await topology.reportedReplicas(bucket)) ?? [];

  return {
    name: bucket.name,
    master: bucket.master ? formatAddress(bucket.master) : null,
    replicas: replicas
      .filter(({ address }) => !sameAddress(address, bucket.master))
      .map(({ address, promotable, linked }) => ({
        address: formatAddress(address),
        healthy: promotable && linked,
      })),
    keys: info === undefined ? null : keyCountOf(info),
    usedMemory: info === undefined ? null : Number(infoField(info, 'used_memory')),
    maxMemory: info === undefined ? null : Number(infoField(info, 'maxmemory')),
    problem: info === undefined ? (problem ?? bucket.problem) : null,
  };
}

export function describeShards(cluster: Cluster): Promise<(NodeStatus & { readonly slots: number })[]> {
  return Promise.all(
    cluster.active.map(async (bucket) => ({
      ...(await describeBucket(cluster, bucket)),
      slots: cluster.owners.filter((owner) => owner === bucket).length,
    })),
  );
}
