/** Builds the topology, the router and the other parts that differ between the modes. */
import { CLUSTER_OVERRIDES, type CommandOverrides, OVERRIDES } from '../commands/overrides.js';
import type { ListenAddress } from '../common/address.js';
import type { ClusterMode, MultiMode, ProxyOptions, SingleMode } from '../common/options.js';
import type { ScriptCache } from '../handlers/script-cache.js';
import type { Deployment } from '../moves/deployment.js';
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
import { MultiModeParts, movesKeys } from './multi-mode.js';
import { ScriptReplicator } from './script-replicator.js';

export interface Backends {
  readonly topology: Buckets;
  readonly router: Router;
  readonly overrides: CommandOverrides;
  /** The locator, and the other parts that moves need. Set only in multi mode. */
  readonly deployment?: Deployment;
  /** Called once the proxy is listening. */
  start?(address: ListenAddress): void;
  /** Called once nothing more is sent to a bucket, and before the topology is closed. */
  stop?(): Promise<void>;
}

interface Wiring {
  readonly options: ProxyOptions;
  readonly topologyOptions: TopologyOptions;
  readonly scripts: ScriptCache;
}

function single(mode: SingleMode, { topologyOptions, scripts }: Wiring): Backends {
  const topology = new Topology(topologyOptions);
  const bucket = new ScriptReplicator(topology, scripts).follow(topology.bucket(mode.bucket));
  return { topology, router: new SingleRouter(bucket), overrides: OVERRIDES };
}

function multi(mode: MultiMode, { options, topologyOptions, scripts }: Wiring): Backends {
  const { failoverWaitMs: waitMs, redisAccess: access, log } = options;
  const layout = new LocatorLayout(mode.setName, mode.prefix);
  const topology = new Topology({
    ...topologyOptions,
    precondition: (name) => (name === mode.locatorName ? undefined : () => multiParts.participant.confirm()),
  });
  const scriptReplicator = new ScriptReplicator(topology, scripts);
  const parts = locatorParts(topology, layout, mode, {
    waitMs,
    log,
    copyScripts: (added, others) => scriptReplicator.copyScripts(added, others),
  });
  const prefixes = mode.shardKeyRule !== 'suffix' ? LIBRARY_RULES.map(({ prefix }) => prefix) : [];
  const state = new SharedState(parts, { access, log, prefixes, movesKeys: movesKeys(mode) });
  const deployment = { ...parts, state, access, waitMs, log };
  const multiParts: MultiModeParts = new MultiModeParts(deployment, mode, topologyOptions.clientName, (sha) =>
    scripts.bodyOf(sha),
  );

  return {
    topology,
    router: multiParts.router,
    overrides: OVERRIDES,
    deployment,
    start: (address) => multiParts.start(address),
    stop: () => multiParts.close(),
  };
}

function cluster(mode: ClusterMode, { options, topologyOptions, scripts }: Wiring): Backends {
  const topology = new Cluster({ ...topologyOptions, seeds: mode.seeds });
  const scriptReplicator = new ScriptReplicator(topology, scripts);
  const router = new SlotRouter(topology, options.failoverWaitMs, (bucket) =>
    scriptReplicator.follow(bucket),
  );
  return { topology, router, overrides: CLUSTER_OVERRIDES };
}

/** Builds the parts for the configured mode. `clientName` names the connections that carry clients' commands. */
export function createBackends(options: ProxyOptions, scripts: ScriptCache, clientName: string): Backends {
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
