import { createHash } from 'node:crypto';
import { formatAddress } from '../../common/address.js';
import { parseNodes, SLOTS } from '../../topology/cluster-nodes.js';
import { clusterConfig } from './config.js';
import { checkReplication } from './health.js';
import type { RedisNode } from './node.js';
import { until } from './poll.js';
import { allFinished, ServerGroup } from './server-group.js';
import { type Settings, type TopologyOptions, withDefaults } from './settings.js';

const SETTLE_TIMEOUT_MS = 40_000;

/** A node as it was first started. */
interface Member {
  readonly node: RedisNode;
  readonly bucket: string;
  readonly busPort: number;
  /** Undefined for a master. */
  readonly master: RedisNode | undefined;
  readonly epoch: number;
  readonly slots: string;
}

/**
 * Returns a node's ID. The ID is derived from the address, so that each nodes.conf can name the other nodes
 * before they run.
 */
export function nodeId({ address }: RedisNode): string {
  return createHash('sha1').update(formatAddress(address)).digest('hex');
}

const ipOf = ({ address: { host } }: RedisNode): string => (host === 'localhost' ? '127.0.0.1' : host);

/** Returns a nodes.conf that lists every node and slot. Gossip would take seconds to spread them. */
function nodesFile(self: Member, members: readonly Member[]): string {
  const lines = members.map(({ node, busPort, master, epoch, slots }) => {
    const endpoint = `${ipOf(node)}:${node.address.port}@${busPort}`;
    const flags = (node === self.node ? 'myself,' : '') + (master ? 'slave' : 'master');
    return `${nodeId(node)} ${endpoint} ${flags} ${master ? nodeId(master) : '-'} 0 0 ${epoch} connected ${slots}`;
  });
  const currentEpoch = Math.max(...members.map(({ epoch }) => epoch));
  return `${lines.map((line) => line.trim()).join('\n')}\nvars currentEpoch ${currentEpoch} lastVoteEpoch 0\n`;
}

function shareOfSlots(shard: number, count: number): string {
  return `${Math.round((SLOTS * shard) / count)}-${Math.round((SLOTS * (shard + 1)) / count) - 1}`;
}

/**
 * Runs a real Redis Cluster on loopback ports, with one shard for each bucket. It needs Redis 7, for `cluster-port`.
 */
export class ClusterTopology {
  private readonly servers: ServerGroup;
  private members: readonly Member[] = [];

  private constructor(private readonly settings: Settings) {
    this.servers = new ServerGroup(settings);
  }

  static async start(settings: Settings): Promise<ClusterTopology> {
    const cluster = new ClusterTopology(settings);
    const { buckets, replicas } = settings;
    try {
      await cluster.servers.onFreePorts('redis', buckets.length * (1 + replicas), async (nodes) => {
        const members = await allFinished(
          nodes.map(async (node, i) => {
            const shard = i % buckets.length;
            return {
              node,
              bucket: buckets[shard] as string,
              busPort: await cluster.servers.extraPort(node),
              master: i === shard ? undefined : nodes[shard],
              epoch: shard + 1,
              slots: i === shard ? shareOfSlots(shard, buckets.length) : '',
            };
          }),
        );
        // The masters start first, because a replica that finds no master waits a second before it tries again.
        for (const batch of [members.slice(0, buckets.length), members.slice(buckets.length)])
          await allFinished(batch.map((member) => cluster.launch(member, members)));
        cluster.members = members;
      });
      await allFinished(buckets.map((name) => cluster.settled(name)));
      return cluster;
    } catch (error) {
      await cluster.stop();
      throw error;
    }
  }

  /** Every node, live or not. */
  get all(): RedisNode[] {
    return this.members.map(({ node }) => node);
  }

  /** Returns the nodes that started in one shard, live or not. The first node started as the master. */
  nodes(name: string): RedisNode[] {
    const nodes = this.members.filter(({ bucket }) => bucket === name).map(({ node }) => node);
    if (nodes.length === 0) throw new Error(`The cluster has no shard named ${name}`);
    return nodes;
  }

  /** Returns the name that a newly started proxy gives the shard. */
  shardName(name: string): string {
    return `shard-${nodeId(this.nodes(name)[0] as RedisNode).slice(0, 8)}`;
  }

  /** Returns the live node that claims to be the master. If several do, the highest epoch wins. */
  async master(name: string): Promise<RedisNode> {
    const live = this.nodes(name).filter((node) => node.live);
    const claims = await Promise.all(
      live.map(async (node) => {
        const self = parseNodes(await node.call<string>('CLUSTER', 'NODES'), node.address).find(
          ({ own }) => own,
        );
        return self === undefined || self.masterId !== undefined ? [] : [{ node, epoch: self.epoch }];
      }),
    );
    const [newest] = claims.flat().sort((a, b) => b.epoch - a.epoch);
    if (newest === undefined) throw new Error(`No live node of ${name} is a master`);
    return newest.node;
  }

  /** Returns every node of the shard except the master, live or not. */
  async replicas(name: string): Promise<RedisNode[]> {
    const master = await this.master(name);
    return this.nodes(name).filter((node) => node !== master);
  }

  /** Starts a master with no slots and no replica, and resolves once every live node knows it. */
  async addBucket(bucket: string): Promise<void> {
    const others = this.members.filter(({ node }) => node.live);
    const added = await this.servers.onFreePorts('redis', 1, async (nodes) => {
      const node = nodes[0] as RedisNode;
      const busPort = await this.servers.extraPort(node);
      const member = { node, bucket, busPort, master: undefined, epoch: 0, slots: '' };
      await this.launch(member, [member]);
      return member;
    });
    this.members = [...this.members, added];
    for (const { node, busPort } of others)
      await added.node.call('CLUSTER', 'MEET', ipOf(node), node.address.port, busPort);
    for (const { node } of others) {
      await until(async () => (await node.call<string>('CLUSTER', 'NODES')).includes(nodeId(added.node)), {
        what: `every node to know ${bucket}`,
      });
    }
    await this.settled(bucket);
  }

  /** Runs `CLUSTER FAILOVER` on a replica, and returns it once it is the master. */
  async failover(name: string): Promise<RedisNode> {
    const replica = (await this.replicas(name)).find((node) => node.live);
    if (replica === undefined) throw new Error(`${name} has no live replica`);
    // Every node must first know the replica. A node that does not know it gives it no vote, and a lost
    // election is not repeated soon.
    const masterId = nodeId(await this.master(name));
    for (const node of this.all.filter(({ live }) => live)) {
      await until(
        async () =>
          (await node.call<string[]>('CLUSTER', 'REPLICAS', masterId)).join().includes(nodeId(replica)),
        {
          timeout: SETTLE_TIMEOUT_MS,
          what: `every node to know the replica of ${name}`,
        },
      );
    }
    await replica.call('CLUSTER', 'FAILOVER');
    return until(async () => (await this.master(name)) === replica && replica, {
      timeout: SETTLE_TIMEOUT_MS,
      what: `a replica to take over ${name}`,
    });
  }

  /** Resolves once every live node of the shard reports the cluster as up, and is the master or in sync with it. */
  async settled(name: string): Promise<void> {
    await until(
      async () => {
        const live = this.nodes(name).filter((node) => node.live);
        for (const node of live)
          if (!(await node.call<string>('CLUSTER', 'INFO')).includes('cluster_state:ok')) return false;
        const master = await this.master(name);
        await checkReplication(
          master,
          live.filter((node) => node !== master),
        );
        return true;
      },
      { timeout: SETTLE_TIMEOUT_MS, what: `${name} to settle` },
    );
  }

  /** Kills every node and removes their folders. Safe to call again. */
  stop(): Promise<void> {
    return this.servers.stop();
  }

  private launch(member: Member, known: readonly Member[]): Promise<void> {
    const { node, busPort } = member;
    return node.start(clusterConfig(this.settings, node.address, busPort), {
      'nodes.conf': nodesFile(member, known),
    });
  }
}

/** Resolves once every node serves its slots and every replica is in sync. */
export function startCluster(options: TopologyOptions = {}): Promise<ClusterTopology> {
  return ClusterTopology.start(withDefaults(options));
}
