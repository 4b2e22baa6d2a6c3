import type { Deployment } from '../moves/deployment.js';
import { type ProxyStatus, readProxies } from '../moves/proxies.js';
import { fieldsOf } from '../topology/control-client.js';
import { describeBucket, type NodeStatus } from '../topology/node-status.js';
import type { Progress } from './job.js';
import { readLocator } from './locator-report.js';
import { type LocatorStatus, locatorStatus } from './locator-status.js';

/** The number of events in the stream `log` that are searched for recent moves. */
const RECENT_EVENTS = 60;

export interface BucketStatus extends NodeStatus {
  /** A `closed` bucket has left the set of open buckets, and may still hold keys. */
  readonly state: 'open' | 'closed' | 'draining' | 'drained';
}

export interface BatchStatus {
  readonly kind: string;
  readonly from: string;
  readonly to: string;
  readonly shardKeys: number;
}

export interface MovesStatus {
  /** The operator's command that is running. */
  readonly job: { readonly description: string; readonly progress: Progress | null } | null;
  readonly batch: (BatchStatus & { readonly phase: string }) | null;
  /** The latest batches, newest first. `at` is in milliseconds since 1970. */
  readonly recent: (BatchStatus & { readonly at: number })[];
}

export interface Status {
  readonly locator: NodeStatus;
  readonly buckets: BucketStatus[];
  readonly proxies: ProxyStatus[];
  readonly moves: MovesStatus;
  readonly locatorState: LocatorStatus;
}

export function readMoves({ topology, locator }: Deployment): Promise<MovesStatus> {
  const { layout } = locator;
  return topology.control(locator.server, 'moves').run(async (redis) => {
    const [[description, progress], [phase, kind, from, to, count], events] = await Promise.all([
      redis.hmget(layout.own('job'), 'description', 'progress'),
      redis.hmget(layout.own('batch'), 'phase', 'kind', 'from', 'to', 'count'),
      redis.xrevrange(layout.own('log'), '+', '-', 'COUNT', RECENT_EVENTS),
    ]);
    const batchOf = (fields: Record<string, string | null | undefined>): BatchStatus => ({
      kind: fields.kind ?? '',
      from: fields.from ?? '',
      to: fields.to ?? '',
      shardKeys: Number(fields.count),
    });
    return {
      job: description ? { description, progress: JSON.parse(progress ?? 'null') } : null,
      batch: phase ? { ...batchOf({ kind, from, to, count }), phase } : null,
      recent: events
        .filter(([, fields]) => fieldsOf(fields).event === 'switch')
        .map(([id, fields]) => ({ ...batchOf(fieldsOf(fields)), at: Number.parseInt(id, 10) })),
    };
  });
}

export async function readStatus(deployment: Deployment): Promise<Status> {
  const { topology, registry } = deployment;
  await registry.sync();
  const describe = registry.roster
    .filter((bucket) => !bucket.gone || registry.stateOf(bucket) !== 'drained')
    .map(async (bucket) => ({
      ...(await describeBucket(topology, bucket)),
      state: registry.stateOf(bucket),
    }));
  const [locator, buckets, proxies, moves, { report }] = await Promise.all([
    describeBucket(topology, deployment.locator.server),
    Promise.all(describe),
    readProxies(deployment),
    readMoves(deployment),
    topology
      .control(deployment.locator.server, 'moves')
      .run((redis) => readLocator(redis, deployment.locator.layout)),
  ]);
  return { locator, buckets, proxies, moves, locatorState: locatorStatus(report) };
}
