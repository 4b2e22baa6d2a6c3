/** Collects the proxy's metrics from the objects that count them. */
import { type Activity, MAX_HOT_KEYS } from '../metrics/activity.js';
import type { Metrics, Phase } from '../metrics/metrics.js';
import { RoutingCounts } from '../metrics/routing-counts.js';
import type { Bucket } from '../topology/bucket.js';
import type { ProxyContext } from './context.js';

/**
 * Returns the phase, which is 'cut off' only when every bucket has failed. A single bucket that is down is
 * down for every proxy, and is no reason to send clients to another proxy.
 */
function phaseOf({ meter, router, fallback }: ProxyContext): Phase {
  const { buckets } = router;
  const cutOff = buckets.length > 0 && buckets.every(({ failure }) => failure !== undefined);
  return meter.phase === 'ready' && cutOff && fallback === undefined ? 'cut off' : meter.phase;
}

/** Returns the metrics of this process alone. */
export function ownMetrics(context: ProxyContext): Metrics {
  const { meter, router, topology, sessions, memoryLimit, otherWorkers } = context;
  const routing = router.counts ?? new RoutingCounts();
  const byBucket = (read: (bucket: Bucket) => number, buckets = topology.inUse): Record<string, number> =>
    Object.fromEntries(buckets.map((bucket) => [bucket.name, read(bucket)]));
  const serving = [router.standbyServer, ...router.buckets];
  const fallback = context.fallback?.stats();
  const cpu = process.cpuUsage();

  return {
    counts: {
      commands: meter.commands,
      errors: { ...meter.errors },
      latency: structuredClone(meter.latency),
      connections: meter.connections,
      rejectedConnections: meter.rejectedConnections,
      cacheHits: routing.cacheHits,
      cacheMisses: routing.cacheMisses,
      locatorTrips: structuredClone(routing.locatorTrips),
      crossBucketMoves: routing.crossBucketMoves,
      repairedKeys: routing.repairedKeys,
      removedLocations: routing.removedLocations,
      heldCommands: byBucket(({ outages }) => outages.totalHeld),
      httpResponses: { ...meter.httpResponses },
      fallbackServed: fallback?.served ?? 0,
      fallbackRefused: fallback?.refused ?? 0,
      fallbackReplayed: fallback?.replayed ?? 0,
      cpuSeconds: (cpu.user + cpu.system) / 1e6,
    },
    events: {
      failovers: byBucket(({ outages }) => outages.failovers),
      moveBatches: routing.moveBatches,
      moveShardKeys: routing.moveShardKeys,
    },
    levels: {
      clients: sessions.size,
      bufferedBytes: memoryLimit.total,
      heldCommands: byBucket(({ outages }) => outages.held),
      fallbackMemoryBytes: fallback?.memoryBytes ?? 0,
      residentBytes: process.memoryUsage.rss(),
    },
    health: {
      unavailable: byBucket(
        ({ available }) => (available ? 0 : 1),
        topology.inUse.filter((bucket) => serving.includes(bucket)),
      ),
      bucketsInFallback: fallback?.bucketsInFallback ?? 0,
      backlogEntries: fallback?.backlogEntries ?? 0,
      backlogBytes: fallback?.backlogBytes ?? 0,
      eventLoopLagSeconds: meter.eventLoopLagSeconds,
    },
    workers: [
      { index: otherWorkers?.index ?? 0, pid: process.pid, phase: phaseOf(context), clients: sessions.size },
    ],
    workersWanted: 1,
    workerRestarts: 0,
    startedAt: meter.startedAt,
  };
}

export function ownActivity({ meter, topology }: ProxyContext): Activity {
  return {
    timeline: Object.fromEntries(meter.timeline),
    hotKeys: meter.hotKeys.top(MAX_HOT_KEYS),
    failovers: topology.inUse.flatMap(({ outages }) => outages.recent),
  };
}

/** Returns the metrics of the whole proxy, with all its workers. */
export async function readMetrics(context: ProxyContext): Promise<Metrics> {
  return context.otherWorkers?.metrics() ?? ownMetrics(context);
}
