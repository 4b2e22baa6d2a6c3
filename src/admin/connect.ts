/** Connects an operator's command to the servers. It needs no running proxy. */

import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import type { ServerAccess } from '../common/access.js';
import type { Address } from '../common/address.js';
import { messageOf, OperatorError } from '../common/errors.js';
import type { LocatorSettings } from '../common/options.js';
import type { Deployment } from '../moves/deployment.js';
import { LocatorLayout } from '../routing/locator/layout.js';
import { locatorParts } from '../routing/locator/parts.js';
import { SharedState } from '../routing/locator/state/shared-state.js';
import type { BucketOptions } from '../topology/bucket.js';
import type { Buckets } from '../topology/buckets.js';
import { Cluster } from '../topology/cluster.js';
import { isAccessError, isTimeout } from '../topology/control-client.js';
import { Topology } from '../topology/topology.js';

const POLL_MS = 10;

export interface AdminOptions {
  readonly sentinels: readonly Address[];
  readonly sentinelAccess: ServerAccess;
  readonly redisAccess: ServerAccess;
  readonly failoverWaitMs: number;
  readonly log: Logger;
}

function bucketOptions({ redisAccess: access, failoverWaitMs: waitMs, log }: AdminOptions): BucketOptions {
  return { access, waitMs, log, maxHeldBytes: Number.POSITIVE_INFINITY, clientName: 'keyferry-admin' };
}

/** Runs `work`, and then closes the topology. Any failure but a TypeError becomes an OperatorError. */
async function using<T>(topology: Buckets, work: () => Promise<T>): Promise<T> {
  try {
    return await work();
  } catch (error) {
    if (error instanceof OperatorError || error instanceof TypeError) throw error;
    throw new OperatorError(messageOf(error).replace(/^(ERR|MASTERDOWN) /, ''));
  } finally {
    topology.close();
  }
}

/** Runs `work` once the Sentinels have given the address of the master named `first`. */
export function withTopology<T>(
  options: AdminOptions,
  first: string,
  work: (topology: Topology) => Promise<T>,
): Promise<T> {
  const topology = new Topology({ ...options, ...bucketOptions(options) });
  return using(topology, async () => {
    const bucket = topology.bucket(first);
    const deadline = performance.now() + options.failoverWaitMs;
    while (!bucket.available && bucket.failure === undefined) {
      const { settled, claim, problem } = topology.sentinels.view(first);
      // A slow Sentinel gets more time. A Sentinel that refuses the connection, or does not know the name,
      // has answered.
      const worthWaiting = isTimeout(problem) && performance.now() < deadline;
      if (settled && claim === undefined && !worthWaiting) throw new OperatorError(problem);
      if (isAccessError(bucket.problem))
        throw new OperatorError(`Redis refuses the command: ${bucket.problem}`);
      await sleep(POLL_MS);
    }
    return work(topology);
  });
}

export function withCluster<T>(
  options: AdminOptions,
  seeds: readonly Address[],
  work: (cluster: Cluster) => Promise<T>,
): Promise<T> {
  const cluster = new Cluster({ ...bucketOptions(options), seeds });
  return using(cluster, async () => {
    await cluster.start();
    return work(cluster);
  });
}

export function withDeployment<T>(
  options: AdminOptions,
  settings: LocatorSettings,
  work: (deployment: Deployment) => Promise<T>,
): Promise<T> {
  const { redisAccess: access, failoverWaitMs: waitMs, log } = options;
  return withTopology(options, settings.locatorName, async (topology) => {
    const parts = locatorParts(topology, new LocatorLayout(settings.setName, settings.prefix), settings, {
      waitMs,
      log,
      copyScripts: async () => {},
    });
    const movesKeys = settings.shardKeyRule !== 'suffix';
    const state = new SharedState(parts, { access, log, prefixes: [], movesKeys });
    try {
      await Promise.all([parts.registry.start(), state.read()]);
      return await work({ ...parts, state, access, waitMs, log });
    } finally {
      parts.registry.close();
      state.close();
    }
  });
}
