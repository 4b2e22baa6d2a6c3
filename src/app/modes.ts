/** Builds the parts that differ between the modes. No other file knows the mode. */
import { CLUSTER_EXCEPTIONS, EXCEPTIONS, type Exceptions } from '../commands/exceptions.js';
import type { ListenAddress } from '../common/address.js';
import type { ClusterMode, MultiMode, ProxyOptions, SingleMode } from '../common/options.js';
import type { Scripts } from '../handlers/scripts.js';
import type { Site } from '../moves/deployment.js';
import { SlotRouter } from '../routing/cluster/slot-router.js';
import { LocatorLayout } from '../routing/locator/layout.js';
import { LIBRARY_RULES } from '../routing/locator/library-rules.js';
import { locatorParts } from '../routing/locator/parts.js';
import { SharedState } from '../routing/locator/state/shared-state.js';
import type { Router } from '../routing/router.js';
import { SingleRouter } from '../routing/single-router.js';
import type { Buckets } from '../topology/buckets.js';
import { Cluster } from '../topology/cluster.js';
import { Topology, type TopologyOptions } from '../topology/topology.js';
import { LocatorServices, movesKeys } from './multi-mode.js';
import { Furnisher } from './script-replicator.js';

export interface Backends {
  readonly topology: Buckets;
  readonly router: Router;
  readonly exceptions: Exceptions;
  /** The locator, and what moves keys. Only in multi mode. */
  readonly site?: Site;
  /** Called once the proxy is listening. */
  start?(address: ListenAddress): void;
  /** Called once nothing more is sent to a bucket, and before the topology is closed. */
  leave?(): Promise<void>;
}

interface Wiring {
  readonly options: ProxyOptions;
  readonly topologyOptions: TopologyOptions;
  readonly scripts: Scripts;
}

function single(mode: SingleMode, { topologyOptions, scripts }: Wiring): Backends {
  const topology = new Topology(topologyOptions);
  const bucket = new Furnisher(topology, scripts).follow(topology.bucket(mode.bucket));
  return { topology, router: new SingleRouter(bucket), exceptions: EXCEPTIONS };
}

function multi(mode: MultiMode, { options, topologyOptions, scripts }: Wiring): Backends {
  const { failoverWaitMs: waitMs, redisAccess: access, log } = options;
  const layout = new LocatorLayout(mode.setName, mode.prefix);
  const topology = new Topology({
    ...topologyOptions,
    gate: (name) => (name === mode.locatorName ? undefined : () => services.follower.confirm()),
  });
  const furnisher = new Furnisher(topology, scripts);
  const parts = locatorParts(topology, layout, mode, {
    waitMs,
    log,
    furnish: (added, others) => furnisher.furnish(added, others),
  });
  const prefixes = mode.shardKeyRule !== 'suffix' ? LIBRARY_RULES.map(({ prefix }) => prefix) : [];
  const state = new SharedState(parts, { access, log, prefixes, movesKeys: movesKeys(mode) });
  const site = { ...parts, state, access, waitMs, log };
  const services: LocatorServices = new LocatorServices(site, mode, topologyOptions.clientName, (sha) =>
    scripts.bodyOf(sha),
  );

  return {
    topology,
    router: services.router,
    exceptions: EXCEPTIONS,
    site,
    start: (address) => services.start(address),
    leave: () => services.close(),
  };
}

function cluster(mode: ClusterMode, { options, topologyOptions, scripts }: Wiring): Backends {
  const topology = new Cluster({ ...topologyOptions, seeds: mode.seeds });
  const furnisher = new Furnisher(topology, scripts);
  const router = new SlotRouter(topology, options.failoverWaitMs, (bucket) => furnisher.follow(bucket));
  return { topology, router, exceptions: CLUSTER_EXCEPTIONS };
}

/** `clientName` is the name of the connections that carry clients' commands. */
export function createBackends(options: ProxyOptions, scripts: Scripts, clientName: string): Backends {
  const { sharding, sentinels, sentinelAccess, log } = options;
  const topologyOptions = {
    sentinels,
    sentinelAccess,
    access: options.redisAccess,
    clientName,
    waitMs: options.failoverWaitMs,
    maxHeldBytes: options.failoverBuffer,
    maxLagMs: options.replicaMaxLagMs,
    log,
  };
  const wiring = { options, topologyOptions, scripts };
  if (sharding.mode === 'single') return single(sharding, wiring);
  return sharding.mode === 'multi' ? multi(sharding, wiring) : cluster(sharding, wiring);
}
