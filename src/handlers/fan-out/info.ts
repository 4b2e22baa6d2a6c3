/** Answers INFO as if the buckets were one standalone master whose clients are the proxy's clients. */

import type { Command } from '../../commands/spec.js';
import { infoPairs, parseInfo } from '../../common/info.js';
import { VERSION } from '../../common/version.js';
import { countOf } from '../../metrics/histogram.js';
import type { Metrics } from '../../metrics/metrics.js';
import { totalOf } from '../../metrics/number-tree.js';
import { verbatim } from '../../resp/encode.js';
import { isError, textOf } from '../../resp/frames.js';
import type { RequestFrame } from '../../resp/request-frame.js';
import { anyServer } from '../../routing/choose.js';
import type { ProxySession } from '../context.js';
import { readMetrics } from '../read-metrics.js';
import type { Plan } from './plan-types.js';

/** For each section and field, the value from each bucket that has it. */
type Sections = Map<string, Map<string, string[]>>;

const SUMMED_SECTIONS = /^(Clients|Memory|Stats|CPU|Commandstats|Errorstats|Keyspace)$/;
/**
 * The fields of SUMMED_SECTIONS that report the maximum, since a sum would be wrong. Subscriptions and
 * tracking, for example, are repeated on every bucket.
 */
const MAXIMUM_FIELDS =
  /ratio$|_perc$|_max_|_usec$|^current_|^pubsub|^tracking_(clients|total_prefixes)|^number_of_|^total_system_memory$/;
const IN_PROGRESS = /_in_progress$|_scheduled$/;

function parse(texts: readonly string[]): Sections {
  const sections: Sections = new Map();
  for (const [name, own] of texts.flatMap((text) => [...parseInfo(text)])) {
    const fields = sections.get(name) ?? new Map<string, string[]>();
    sections.set(name, fields);
    for (const [field, value] of own) fields.set(field, [...(fields.get(field) ?? []), value]);
  }
  return sections;
}

function total(values: readonly string[]): string {
  const decimals = values[0]?.split('.')[1]?.length ?? 0;
  return values.reduce((sum, value) => sum + Number(value), 0).toFixed(decimals);
}

/** Combines values such as `keys=1,expires=0,avg_ttl=0`, part by part. */
function totalOfLists(values: readonly string[]): string {
  const lists = values.map(infoPairs);
  const column = (name: string): string[] => lists.map((list) => list[name] ?? '0');
  const mean = (name: string, weight: string): number =>
    lists.reduce((sum, list) => sum + Number(list[name]) * Number(list[weight]), 0) /
    (Number(total(column(weight))) || 1);
  const combine = (name: string): string => {
    if (name === 'avg_ttl') return mean(name, 'expires').toFixed(0);
    return name === 'usec_per_call' ? mean(name, 'calls').toFixed(2) : total(column(name));
  };
  return Object.keys(lists[0] ?? {})
    .map((name) => `${name}=${combine(name)}`)
    .join(',');
}

function human(bytes: number): string {
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), 5);
  return power === 0 ? `${bytes}B` : `${(bytes / 1024 ** power).toFixed(2)}${'KMGTP'[power - 1]}`;
}

function combine(section: string, name: string, fields: ReadonlyMap<string, string[]>): string {
  const values = fields.get(name) ?? [];
  const first = values[0] ?? '';
  const largest = (): string =>
    values.reduce((a, b) => (Number.parseFloat(b) > Number.parseFloat(a) ? b : a));
  if (values.length === 1) return first;
  if (IN_PROGRESS.test(name)) return largest();
  if (name.endsWith('_status')) return values.find((value) => value !== 'ok') ?? first;
  if (name === 'rdb_changes_since_last_save') return total(values);
  if (!SUMMED_SECTIONS.test(section)) return first;

  const plain = name.replace(/_human$/, '');
  if (plain !== name && fields.has(plain)) return human(Number(combine(section, plain, fields)));
  if (MAXIMUM_FIELDS.test(name)) return largest();
  if (first.includes('=')) return totalOfLists(values);
  // If any bucket has no memory limit, the deployment has none.
  if (name === 'maxmemory' && values.includes('0')) return '0';
  return Number.isNaN(Number(first)) ? first : total(values);
}

function ownFields(
  { context, transport }: ProxySession,
  answering: number,
  metrics: Metrics,
): Record<string, Record<string, string | number>> {
  const { limits, router } = context;
  return {
    Server: {
      redis_mode: 'standalone',
      tcp_port: transport.localPort,
      keyferry_version: VERSION,
      keyferry_buckets: router.buckets.length,
      keyferry_buckets_answering: answering,
    },
    Clients: { connected_clients: metrics.levels.clients, maxclients: limits.maxClients },
    Persistence: { loading: 0 },
    Replication: { role: 'master' },
    Cluster: { cluster_enabled: 0 },
  };
}

function proxySection({ counts, events, levels, health, ...proxy }: Metrics): string {
  const fields = {
    proxy_uptime_in_seconds: Math.floor((Date.now() - proxy.startedAt) / 1000),
    proxy_workers: proxy.workers.length,
    proxy_worker_restarts: proxy.workerRestarts,
    proxy_clients: levels.clients,
    proxy_connections_received: counts.connections,
    proxy_connections_rejected: counts.rejectedConnections,
    proxy_commands: totalOf(counts.commands),
    proxy_errors: totalOf(counts.errors),
    proxy_cache_hits: counts.cacheHits,
    proxy_cache_misses: counts.cacheMisses,
    proxy_locator_round_trips: countOf(counts.locatorTrips),
    proxy_buckets_unavailable: totalOf(health.unavailable),
    proxy_held_commands: totalOf(levels.heldCommands),
    proxy_failovers: totalOf(events.failovers),
    proxy_move_batches: events.moveBatches,
    proxy_buffered_bytes: levels.bufferedBytes,
    proxy_memory_rss: levels.residentBytes,
    proxy_cpu_seconds: counts.cpuSeconds.toFixed(3),
  };
  const lines = Object.entries(fields).map(([name, value]) => `${name}:${value}\r\n`);
  return `# Proxy\r\n${lines.join('')}`;
}

function wantsProxySection(frame: RequestFrame): boolean {
  return (
    frame.count === 1 ||
    frame.args(1).some((_, i) => /^(proxy|default|all|everything)$/.test(frame.word(1 + i)))
  );
}

export function infoPlan(session: ProxySession, { frame }: Command): Plan {
  const { router } = session.context;
  // Clients send INFO to see whether they may start, so one bucket that is down must not fail it.
  const up = router.buckets.filter((bucket) => bucket.available);
  const asked = up.length > 0 ? up : [anyServer(router)];

  const finish = async (replies: readonly Buffer[]): Promise<Buffer> => {
    const texts = replies.filter((reply) => !isError(reply)).map(textOf);
    if (texts.length === 0) return replies[0] as Buffer;
    const sections = parse(texts);
    if (router.buckets.length === 0) sections.get('Keyspace')?.clear();
    const metrics = await readMetrics(session.context);
    const own = ownFields(session, Math.min(texts.length, router.buckets.length), metrics);

    const blocks = [...sections].map(([section, fields]) => {
      const merged = new Map([...fields.keys()].map((name) => [name, combine(section, name, fields)]));
      for (const [name, value] of Object.entries(own[section] ?? {})) merged.set(name, String(value));
      // Redis repeats the `module` field, once for each module.
      const lines = [...merged].flatMap(([name, value]) =>
        (name === 'module' ? [...new Set(fields.get(name))] : [value]).map((text) => `${name}:${text}\r\n`),
      );
      return `# ${section}\r\n${lines.join('')}`;
    });
    if (wantsProxySection(frame)) blocks.push(proxySection(metrics));
    return verbatim(session.protocol, blocks.join('\r\n'));
  };
  return { requests: new Map(asked.map((bucket) => [bucket, frame.bytes()])), finish };
}
