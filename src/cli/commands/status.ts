import type { MovesStatus } from '../../admin/status.js';
import { formatBytes } from '../../common/format-bytes.js';
import type { ProxyStatus } from '../../moves/proxies.js';
import { clusterMode, singleMode } from '../../settings/proxy-options.js';
import type { NodeStatus } from '../../topology/node-status.js';
import { formatCount } from '../progress.js';
import { formatTable } from '../table.js';
import { type AdminContext, adminCommand, modeOf, type Outcome } from './admin.js';
import type { Command } from './command.js';

type Row = NodeStatus & { readonly state: string };

function serverTable(servers: readonly Row[]): string {
  const rows = servers.map(({ name, state, master, replicas, keys, usedMemory, maxMemory }) => [
    name,
    state,
    master ?? '-',
    replicas.map(({ address, healthy }) => (healthy ? address : `${address} (down)`)).join(', ') || 'none',
    keys === null ? '?' : formatCount(keys),
    usedMemory === null ? '?' : formatBytes(usedMemory) + (maxMemory ? ` of ${formatBytes(maxMemory)}` : ''),
  ]);
  return formatTable([['NAME', 'STATE', 'MASTER', 'REPLICAS', 'KEYS', 'MEMORY'], ...rows]);
}

function proxyTable(proxies: readonly ProxyStatus[]): string {
  if (proxies.length === 0) return 'No proxy is running.';
  const rows = proxies.map(({ address, host, pid, version, alive, silentMs }) => [
    address,
    host,
    String(pid),
    version,
    alive ? 'live' : `silent for ${Math.round(silentMs / 1000)} s`,
  ]);
  return formatTable([['PROXY', 'HOST', 'PID', 'VERSION', 'STATE'], ...rows]);
}

function describeMoves({ job, batch }: MovesStatus): string {
  const progress =
    job?.progress &&
    `: ${formatCount(job.progress.done)} of ${formatCount(job.progress.total)} ${job.progress.what}`;
  const lines = [
    job && `Under way: ${job.description}${progress ?? ''}`,
    batch &&
      `Batch: ${batch.kind} ${batch.shardKeys} shard keys from ${batch.from}${batch.to && ` to ${batch.to}`} (${batch.phase})`,
  ];
  return lines.filter(Boolean).join('\n') || 'No move is under way.';
}

function failureOf(servers: readonly Row[]): string | undefined {
  const down = servers.filter(({ problem, state }) => problem !== null && state !== 'drained');
  return down.length === 0 ? undefined : down.map(({ name, problem }) => `${name}: ${problem}`).join('; ');
}

/** Returns the status in single or cluster mode, which have no locator and so no record of proxies or moves. */
async function serverStatus({ settings, admin }: AdminContext): Promise<Outcome> {
  const { withCluster, withTopology } = await import('../../admin/connect.js');
  const { describeBucket, describeShards } = await import('../../topology/node-status.js');
  let buckets: Row[];
  if (modeOf(settings) === 'cluster') {
    const shards = await withCluster(admin, clusterMode(settings).seeds, describeShards);
    buckets = shards.map((shard) => ({ ...shard, state: `${shard.slots} slots` }));
  } else {
    const name = singleMode(settings).bucket;
    buckets = [
      {
        ...(await withTopology(admin, name, (topology) => describeBucket(topology, topology.bucket(name)))),
        state: 'open',
      },
    ];
  }
  return { result: { buckets }, text: serverTable(buckets), failure: failureOf(buckets) };
}

export const status: Command = adminCommand({
  usage: 'status',
  summary: 'Show the buckets, proxies, moves and locator health',
  description:
    "Shows each bucket with its master, replicas, keys and memory. In multi mode it also shows the proxies, the moves under way and the locator's health. It exits with status 1 if the master of the locator, or of a bucket that is not drained, cannot be asked.",
  async run(context) {
    if (modeOf(context.settings) !== 'multi') return serverStatus(context);
    const result = await context.withDeployment((await import('../../admin/status.js')).readStatus);
    const servers = [...result.buckets, { ...result.locator, state: 'locator' }];
    const { describeLocator } = await import('./status-locator.js');
    const text = [
      serverTable(servers),
      proxyTable(result.proxies),
      describeMoves(result.moves),
      describeLocator(result.locatorState),
    ].join('\n\n');
    return { result, text, failure: failureOf(servers) };
  },
});
