import { once } from 'node:events';
import type { ListenAddress } from '../../common/address.js';
import type { RunningProxy } from '../../common/options.js';
import { startCluster } from './cluster.js';
import { clusterGuide, guide, httpGuide, STOP_HINT } from './guide.js';
import type { DevTopology } from './settings.js';
import { startTopology } from './topology.js';

export interface DevOptions {
  readonly mode: 'single' | 'multi' | 'cluster';
  readonly startProxy: (topology: DevTopology) => Promise<RunningProxy>;
  /** Whether the proxy serves HTTP over TLS. */
  readonly https?: boolean;
  readonly stop: AbortSignal;
  /** Prints text, which is passed without its final newline. */
  readonly print: (text: string) => void;
}

interface Servers {
  readonly names: DevTopology;
  guide(proxy: ListenAddress): string;
  stop(): Promise<void>;
}

const CLOSE_DEADLINE_MS = 1000;
/** Turns persistence on, so that `keyferry check` finds no fault. The data is thrown away, so fsync is off. */
const PERSISTENCE_CONFIG = ['appendonly yes', 'appendfsync no'];

async function startServers(mode: DevOptions['mode']): Promise<Servers> {
  const buckets = mode === 'single' ? ['bucket-1'] : ['bucket-1', 'bucket-2', 'bucket-3'];
  if (mode === 'cluster') {
    const cluster = await startCluster({ buckets, replicas: 1, redisConfig: PERSISTENCE_CONFIG });
    return {
      names: { sentinels: [], buckets, locator: undefined, seeds: cluster.all.map(({ address }) => address) },
      guide: (proxy) => clusterGuide(proxy, cluster, buckets),
      stop: () => cluster.stop(),
    };
  }
  const locator = mode === 'multi' ? 'locator' : undefined;
  const topology = await startTopology({
    buckets,
    locator,
    replicas: 1,
    sentinels: 3,
    redisConfig: PERSISTENCE_CONFIG,
  });
  const names = { sentinels: topology.sentinels.map(({ address }) => address), buckets, locator };
  return { names, guide: (proxy) => guide(proxy, topology, names), stop: () => topology.stop() };
}

/** Runs a throwaway topology with a proxy in front, and resolves once `stop` has closed both. */
export async function runDev({ mode, startProxy, https = false, stop, print }: DevOptions): Promise<void> {
  if (stop.aborted) return;
  const stopped = once(stop, 'abort');

  print(`Starting ${mode === 'cluster' ? 'a Redis Cluster' : 'Redis and Sentinel'} on loopback...`);
  const servers = await startServers(mode);
  try {
    if (stop.aborted) return;
    const proxy = await startProxy(servers.names);
    try {
      await Promise.race([proxy.ready, stopped]);
      if (stop.aborted) return;
      print(servers.guide(proxy.address));
      if (proxy.httpAddress !== undefined) print(httpGuide(proxy.httpAddress, https));
      print(STOP_HINT);
      await stopped;
    } finally {
      await proxy.close(CLOSE_DEADLINE_MS);
    }
  } finally {
    await servers.stop();
  }
}
