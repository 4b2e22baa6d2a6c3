import { type Address, formatAddress } from '../common/address.js';
import { messageOf, OperatorError } from '../common/errors.js';
import { atMost, coalesced } from '../common/wait.js';
import { Bucket } from './bucket.js';
import { Buckets, type BucketsOptions } from './buckets.js';
import { type ClusterNode, type ClusterView, mergeReports, parseNodes } from './cluster-nodes.js';
import { ControlClient } from './control-client.js';
import type { ReplicaReport } from './sentinel-queries.js';
import type { MasterView } from './sentinels.js';

const POLL_MS = 1000;
/** The poll interval while a bucket has no master. */
const FAST_POLL_MS = 50;
const REPLY_TIMEOUT_MS = 2000;
/** How long a refresh waits for the other nodes after the first has answered. */
const SLOW_NODE_WAIT_MS = 100;

export interface ClusterOptions extends BucketsOptions {
  readonly seeds: readonly Address[];
}

/** A master and its replicas. The shard keeps its name when a replica takes over. */
interface Shard {
  readonly name: string;
  master: ClusterNode;
  replicas: readonly ClusterNode[];
  /** Whether the shard has hash slots or is importing one. */
  active: boolean;
}

async function reportOf(link: ControlClient, address: Address): Promise<ClusterNode[]> {
  const nodes = parseNodes(await link.call<string>('CLUSTER', 'NODES'), address);
  const outgoingSlots = nodes.find(({ own }) => own)?.outgoingSlots ?? [];
  const counts = await Promise.all(
    // A user without the right to count keys must still get the slot map.
    outgoingSlots.map((slot) =>
      link.call<number>('CLUSTER', 'COUNTKEYSINSLOT', String(slot)).catch(() => Number.NaN),
    ),
  );
  const keysToMigrate = counts.reduce((sum, count) => sum + count, 0);
  return nodes.map((node) => (node.own ? { ...node, keysToMigrate } : node));
}

/**
 * Rejects a claim with an older epoch, so that a stale node cannot undo a failover. The claim is accepted if
 * the known master has failed or has itself stepped down: a master can raise its epoch and die before telling
 * any other node, which leaves its successor with the lower epoch.
 */
function isStaleClaim(claimant: ClusterNode, { master }: Shard, nodes: ClusterView['nodes']): boolean {
  if (claimant.id === master.id || claimant.epoch >= master.epoch) return false;
  const now = nodes.get(master.id);
  return now !== undefined && !now.failed && !now.own;
}

/** Watches a Redis Cluster, and presents its shards as buckets. */
export class Cluster extends Buckets {
  readonly sentinels = undefined;
  /** Reads the cluster's state again. Only one read runs at a time. Rejects when no node answers. */
  readonly refresh: () => Promise<void> = coalesced(() => this.read());
  /** The bucket of each hash slot, if the slot has one. Each refresh replaces the array. */
  owners: readonly (Bucket | undefined)[] = [];
  migrating = false;
  /** How many keys of migrating hash slots are still on their source nodes. */
  keysToMigrate = 0;
  onChange: () => void = () => {};
  /** A bucket that is never available, for use until a node has answered. */
  readonly unavailableBucket: Bucket;

  private readonly shards = new Map<string, Shard>();
  private nodes: ClusterView['nodes'] = new Map();
  private readonly links = new Map<string, ControlClient>();
  /** The nodes that still owe a reply. A refresh neither asks them again nor waits for them. */
  private readonly slow = new Set<string>();
  private readAt = 0;
  private readonly timer = setInterval(() => this.poll(), FAST_POLL_MS);
  private stopped = false;

  constructor(private readonly options: ClusterOptions) {
    super({ ...options, clustered: true });
    this.unavailableBucket = new Bucket('cluster', options);
    this.unavailableBucket.close();
  }

  /** The buckets that have hash slots or are importing one. */
  get active(): Bucket[] {
    return [...this.shards.values()].filter(({ active }) => active).map(({ name }) => this.bucket(name));
  }

  /** Refreshes twice, because the first refresh asks only the seeds and the second asks every master. */
  async start(): Promise<void> {
    await this.refresh();
    await this.refresh();
  }

  /** Finds the active bucket whose master a redirection names. An empty host matches any host. */
  bucketAt(host: string, port: number): Bucket | undefined {
    const matches = [...this.shards.values()].filter(
      ({ master, active }) =>
        active && master.port === port && ['', master.ip, master.hostname].includes(host),
    );
    return matches.length === 1 ? this.bucket((matches[0] as Shard).name) : undefined;
  }

  async reportedReplicas({ name, replicaAddresses }: Bucket): Promise<ReplicaReport[]> {
    return (this.shards.get(name)?.replicas ?? []).map((node) => ({
      address: this.addressOf(node),
      promotable: !node.failed,
      linked: replicaAddresses.some(({ port }) => port === node.port),
    }));
  }

  override close(): void {
    this.stopped = true;
    clearInterval(this.timer);
    for (const link of this.links.values()) link.close();
    super.close();
  }

  protected view(name: string): MasterView {
    const shard = this.shards.get(name);
    const claim = shard?.active
      ? { address: this.addressOf(shard.master), epoch: shard.master.epoch }
      : undefined;
    return {
      claim,
      failingOver: false,
      gone: claim === undefined,
      settled: true,
      problem: 'it has no slots any more',
    };
  }

  /** With TLS the announced host name is preferred, because certificates name hosts. */
  private addressOf({ ip, port, hostname }: ClusterNode): Address {
    return { host: this.options.access.tls !== undefined && hostname !== '' ? hostname : ip, port };
  }

  private poll(): void {
    const due = performance.now() - this.readAt > POLL_MS || this.active.some(({ available }) => !available);
    if (due && this.shards.size > 0) this.refresh().catch(() => {});
  }

  private async read(): Promise<void> {
    this.readAt = performance.now();
    // The replicas of an unavailable shard are asked too, because a replica knows first that it has taken over.
    const unavailable = [...this.shards.values()].filter(
      ({ name, active }) => active && !this.bucket(name).available,
    );
    const known = [...this.nodes.values()];
    const first = [
      ...known.filter(({ masterId }) => masterId === undefined),
      ...unavailable.flatMap(({ replicas }) => replicas),
    ];

    const problems: string[] = [];
    let reports = await this.ask(
      first.map((node) => this.addressOf(node)),
      problems,
    );
    if (reports.length === 0)
      reports = await this.ask(
        [...known.map((node) => this.addressOf(node)), ...this.options.seeds],
        problems,
      );
    if (this.stopped) return;
    if (reports.length > 0) {
      this.apply(mergeReports(reports));
      return;
    }
    const summary = [...new Set(problems)].join('; ');
    if (summary.includes('cluster support disabled')) {
      throw new OperatorError(
        `not a Redis Cluster (${summary}). Servers that Sentinel watches need --mode single or multi`,
      );
    }
    throw new Error(`no cluster node reachable (${summary || 'no reply yet'})`);
  }

  private async ask(addresses: readonly Address[], problems: string[]): Promise<ClusterNode[][]> {
    const reports: ClusterNode[][] = [];
    const askOne = async (name: string, address: Address): Promise<void> => {
      let link = this.links.get(name);
      if (link === undefined || link.ended) link = new ControlClient(address, this.options.access);
      this.links.set(name, link);
      this.slow.add(name);
      try {
        reports.push(await link.within(REPLY_TIMEOUT_MS, reportOf(link, address)));
      } catch (error) {
        problems.push(`${name}: ${messageOf(error)}`);
        throw error;
      } finally {
        this.slow.delete(name);
      }
    };
    const due = [...new Map(addresses.map((address) => [formatAddress(address), address]))].filter(
      ([name]) => !this.slow.has(name),
    );
    const answers = this.stopped ? [] : due.map(([name, address]) => askOne(name, address));
    await Promise.any(answers).catch(() => {});
    await atMost(SLOW_NODE_WAIT_MS, Promise.allSettled(answers));
    return [...reports];
  }

  private apply({ nodes, owners }: ClusterView): void {
    const all = [...nodes.values()];
    const serving = new Set([
      ...owners,
      ...all.filter(({ migrating, masterId }) => migrating && masterId === undefined),
    ]);
    serving.delete(undefined);
    const shardOf = new Map(
      [...(serving as Set<ClusterNode>)].map((master) => [master, this.shardOf(master, serving)]),
    );

    for (const shard of this.shards.values()) shard.active = false;
    for (const [master, shard] of shardOf) {
      shard.active = true;
      if (isStaleClaim(master, shard, nodes)) continue;
      const former = master.id === shard.master.id ? [] : [shard.master];
      const others = [...shard.replicas, ...former]
        .flatMap(({ id }) => nodes.get(id) ?? [])
        .filter((node) => node.masterId === undefined && !serving.has(node));
      shard.master = master;
      shard.replicas = [...all.filter(({ masterId }) => masterId === master.id), ...others];
    }
    this.nodes = nodes;
    this.migrating = all.some(({ migrating }) => migrating);
    this.keysToMigrate = all.reduce((sum, { keysToMigrate }) => sum + keysToMigrate, 0);
    this.update();

    const buckets = new Map([...shardOf].map(([master, { name }]) => [master, this.bucket(name)]));
    this.owners = owners.map((master) => master && buckets.get(master));
    this.forgetLinks(all);
    this.onChange();
  }

  /** Finds the shard in which this node was the master, or a replica of a replaced master. Otherwise adds a shard. */
  private shardOf(master: ClusterNode, serving: ReadonlySet<ClusterNode | undefined>): Shard {
    const shards = [...this.shards.values()];
    const wasReplaced = (shard: Shard): boolean => ![...serving].some((node) => node?.id === shard.master.id);
    const shard =
      shards.find((it) => it.master.id === master.id) ??
      shards.find((it) => it.active && it.replicas.some(({ id }) => id === master.id) && wasReplaced(it));
    if (shard !== undefined) return shard;

    let name = `shard-${master.id.slice(0, 8)}`;
    while (this.shards.has(name)) name += '+';
    const added = { name, master, replicas: [], active: true };
    this.shards.set(name, added);
    return added;
  }

  private forgetLinks(nodes: readonly ClusterNode[]): void {
    const current = new Set(nodes.map((node) => formatAddress(this.addressOf(node))));
    for (const [name, link] of this.links) {
      if (current.has(name)) continue;
      link.close();
      this.links.delete(name);
    }
  }
}
