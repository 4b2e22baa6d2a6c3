/**
 * Converts the metrics to Prometheus's format. Every label value comes from a fixed set, or is the name of a
 * command or bucket.
 */
import { AggregatorRegistry, type Registry } from 'prom-client';
import { VERSION } from '../common/version.js';
import { BIN_BOUNDS_SECONDS, countOf, type Histogram } from '../metrics/histogram.js';
import type { Metrics } from '../metrics/metrics.js';
import type { LocatorGauges } from './locator-gauges.js';

type Labels = Readonly<Record<string, string>>;

interface Sample {
  readonly value: number;
  readonly labels: Labels;
  readonly metricName?: string;
}

function family(type: string, name: string, help: string, samples: number | Sample[]): object {
  const values = typeof samples === 'number' ? [{ value: samples, labels: {} }] : samples;
  return { name: `keyferry_${name}`, help, type, values, aggregator: 'sum' };
}

const counter = (name: string, help: string, samples: number | Sample[]): object =>
  family('counter', `${name}_total`, help, samples);

const gauge = (name: string, help: string, samples: number | Sample[]): object =>
  family('gauge', name, help, samples);

const by = (label: string, values: Readonly<Record<string, number>>): Sample[] =>
  Object.entries(values).map(([name, value]) => ({ value, labels: { [label]: name } }));

function histogram(name: string, help: string, series: readonly (readonly [Labels, Histogram])[]): object {
  const samples = series.flatMap(([labels, observed]) => {
    let below = 0;
    const bins = observed.bins.map((count, bin) => {
      below += count;
      const le = String(BIN_BOUNDS_SECONDS[bin] ?? '+Inf');
      return { metricName: `keyferry_${name}_bucket`, labels: { ...labels, le }, value: below };
    });
    return [
      ...bins,
      { metricName: `keyferry_${name}_sum`, labels, value: observed.sum },
      { metricName: `keyferry_${name}_count`, labels, value: countOf(observed) },
    ];
  });
  return family('histogram', name, help, samples);
}

/** Returns the locator's gauges. An unknown value has no sample, so that it is not mistaken for 0. */
function locatorFamilies({
  inDoubt,
  evicting,
  mayEvict,
  repair,
  forks,
  scriptRecords,
}: LocatorGauges): object[] {
  return [
    gauge('locator_in_doubt', '1 while lookups ask the buckets too, for this cause.', by('cause', inDoubt)),
    gauge('locator_evicting', '1 while the locator evicts entries, and new keys are refused.', evicting),
    gauge('locator_may_evict', "1 while the locator's settings let it evict locations.", mayEvict),
    gauge('repair_running', '1 while some proxy repairs the locator.', repair?.running ?? []),
    gauge('repair_scanned_keys', 'Keys that the running repair has scanned.', repair?.scanned ?? []),
    gauge('repair_expected_keys', 'Keys that the running repair has to scan in all.', repair?.total ?? []),
    gauge('forked_keys', 'Keys that are known to be in two buckets.', forks ?? []),
    gauge(
      'script_records',
      'Kinds of keys that scripts use without declaring them.',
      by('certainty', scriptRecords),
    ),
  ];
}

export function registryOf(
  { counts, events, levels, health, ...proxy }: Metrics,
  maxClients: number,
  locator: LocatorGauges,
): Registry {
  const up = by('bucket', health.unavailable).map(({ value, labels }) => ({ value: 1 - value, labels }));
  const families = [
    gauge('build_info', 'Always 1.', [
      { value: 1, labels: { version: VERSION, node: process.versions.node } },
    ]),
    gauge('start_time_seconds', 'When the proxy started, since 1970.', proxy.startedAt / 1000),
    counter('commands', 'Commands received from clients.', by('command', counts.commands)),
    counter('errors', 'Error replies given to clients.', by('kind', counts.errors)),
    histogram(
      'command_duration_seconds',
      'From the start of a command to its reply, estimated from samples. Blocking commands are left out.',
      Object.entries(counts.latency).map(([kind, observed]) => [{ kind }, observed]),
    ),
    gauge('clients', 'Connected clients.', levels.clients),
    gauge('max_clients', 'The setting max-clients.', maxClients),
    counter('connections', 'Clients accepted.', counts.connections),
    counter(
      'rejected_connections',
      'Clients turned away because of max-clients.',
      counts.rejectedConnections,
    ),
    gauge('buffered_bytes', 'What counts against max-total-buffer.', levels.bufferedBytes),
    counter('cache_hits', 'Lookups that the location cache answered.', counts.cacheHits),
    counter('cache_misses', 'Shard keys that the locator was asked about.', counts.cacheMisses),
    counter('locator_round_trips', 'Batches of lookups sent to the locator.', countOf(counts.locatorTrips)),
    histogram('locator_duration_seconds', 'The time for one batch of lookups.', [[{}, counts.locatorTrips]]),
    gauge('bucket_up', '1 while every worker can send commands to the bucket, or to the locator.', up),
    gauge('waiting_commands', 'Commands that are held for a master now.', by('bucket', levels.heldCommands)),
    counter(
      'held_commands',
      'Commands that have had to wait for a master.',
      by('bucket', counts.heldCommands),
    ),
    counter('failovers', 'Changes of master.', by('bucket', events.failovers)),
    counter('move_batches', 'Batches of moving keys that this proxy has held.', events.moveBatches),
    counter('move_shard_keys', 'The shard keys in those batches.', events.moveShardKeys),
    counter(
      'cross_bucket_moves',
      'Commands whose keys this proxy has brought together.',
      counts.crossBucketMoves,
    ),
    counter(
      'repaired_keys',
      'Keys that this proxy has given a location, or moved to theirs.',
      counts.repairedKeys,
    ),
    counter(
      'removed_locations',
      'Locations of keys that were gone, which this proxy has removed.',
      counts.removedLocations,
    ),
    ...locatorFamilies(locator),
    gauge('fallback_buckets', 'Buckets that the fallback answers for.', health.bucketsInFallback),
    gauge('fallback_backlog_entries', 'Writes that Redis does not have yet.', health.backlogEntries),
    gauge('fallback_backlog_bytes', 'The size of those writes.', health.backlogBytes),
    gauge('fallback_memory_bytes', "The size of the fallback's memory tier.", levels.fallbackMemoryBytes),
    counter('fallback_served', 'Commands that the fallback has answered.', counts.fallbackServed),
    counter('fallback_refused', 'Commands that the fallback could not answer.', counts.fallbackRefused),
    counter('fallback_replayed', 'Writes that have been replayed to Redis.', counts.fallbackReplayed),
    counter('http_responses', 'HTTP responses.', by('status', counts.httpResponses)),
    gauge('workers', 'Workers that are running.', proxy.workers.length),
    counter('worker_restarts', 'Workers that have ended and had to be replaced.', proxy.workerRestarts),
    gauge(
      'event_loop_lag_seconds',
      'The longest stall of any worker in 30 seconds.',
      health.eventLoopLagSeconds,
    ),
    counter('cpu_seconds', 'Processor time of the workers.', counts.cpuSeconds),
    gauge('resident_memory_bytes', 'Resident memory of the workers.', levels.residentBytes),
  ];
  // Aggregation is prom-client's way to load values that were counted outside its own metric objects.
  return AggregatorRegistry.aggregate([families]);
}
