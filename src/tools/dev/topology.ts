import { sameAddress } from '../../common/address.js';
import { type MonitoredMaster, monitorOptions, quorum, redisConfig, sentinelConfig } from './config.js';
import { checkReplication, checkSentinel, demote, viewOf } from './health.js';
import type { RedisNode } from './node.js';
import { until } from './poll.js';
import { allFinished, ServerGroup } from './server-group.js';
import { type Settings, type TopologyOptions, withDefaults } from './settings.js';

export type { RedisNode, TopologyOptions };

const SETTLE_TIMEOUT_MS = 40_000;

/** Runs real masters, replicas and Sentinels on loopback ports. */
export class Topology {
  private readonly servers: ServerGroup;
  private readonly nodesByName = new Map<string, readonly RedisNode[]>();
  private sentinelNodes: readonly RedisNode[] = [];
  private rebuilds = 0;

  private constructor(private readonly settings: Settings) {
    this.servers = new ServerGroup(settings);
  }

  static async start(settings: Settings): Promise<Topology> {
    const topology = new Topology(settings);
    const names = settings.locator === undefined ? settings.buckets : [...settings.buckets, settings.locator];
    try {
      await topology.startSentinels(
        await allFinished(names.map((name) => topology.startMasterAndReplicas(name))),
      );
      await allFinished(names.map((name) => topology.settled(name)));
      return topology;
    } catch (error) {
      await topology.stop();
      throw error;
    }
  }

  get sentinels(): readonly RedisNode[] {
    return this.sentinelNodes;
  }

  /** Returns every node of a bucket or the locator, live or not. The first node started as the master. */
  nodes(name: string): readonly RedisNode[] {
    const nodes = this.nodesByName.get(name);
    if (!nodes) throw new Error(`The topology has no master named ${name}`);
    return nodes;
  }

  /** Returns the master according to the live Sentinel with the highest epoch. */
  async master(name: string): Promise<RedisNode> {
    const nodes = this.nodes(name);
    const views = await Promise.all(this.liveSentinels().map((sentinel) => viewOf(sentinel, name)));
    const [newest] = views.sort((a, b) => b.epoch - a.epoch);
    const master = nodes.find((node) => sameAddress(node.address, newest?.address));
    if (!master) throw new Error(`No live Sentinel names a node of ${name} as its master`);
    return master;
  }

  /** Returns every node except the master, live or not. */
  async replicas(name: string): Promise<RedisNode[]> {
    const master = await this.master(name);
    return this.nodes(name).filter((node) => node !== master);
  }

  /** Starts a bucket and has every live Sentinel monitor it. The locator's set of members is not touched. */
  async addBucket(name: string): Promise<void> {
    const { master } = await this.startMasterAndReplicas(name);
    for (const sentinel of this.liveSentinels()) {
      await sentinel.call('SENTINEL', 'MONITOR', name, master.host, master.port, quorum(this.settings));
      await sentinel.call('SENTINEL', 'SET', name, ...monitorOptions(this.settings).flat());
    }
    await this.settled(name);
  }

  /**
   * Runs `SENTINEL FAILOVER`, and returns the new master once every live Sentinel has switched. The old
   * master still reports itself as master until Sentinel or `settled` demotes it.
   */
  async failover(name: string): Promise<RedisNode> {
    const old = await this.master(name);
    await this.liveSentinels()[0]?.call('SENTINEL', 'FAILOVER', name);
    return until(
      async () => {
        const master = await this.master(name);
        const views = await Promise.all(this.liveSentinels().map((sentinel) => viewOf(sentinel, name)));
        const switched = views.every(
          ({ address, flags }) => sameAddress(address, master.address) && !flags.includes('failover'),
        );
        return switched && master !== old && master;
      },
      { timeout: SETTLE_TIMEOUT_MS, what: `every Sentinel to switch ${name} to a new master` },
    );
  }

  /**
   * Kills every Sentinel, and starts those in `returning` from new files, at epoch 0 and with new IDs. They
   * monitor the current masters, unless `masters` gives another node for a name. Calling `restart` on any
   * other Sentinel brings it back with its old state.
   */
  async rebuildSentinels(
    returning: readonly RedisNode[] = this.sentinels,
    masters: Readonly<Record<string, RedisNode>> = {},
  ): Promise<void> {
    const monitored = await Promise.all(
      [...this.nodesByName].map(async ([name, nodes]) => {
        const master = masters[name] ?? (await this.master(name));
        const replicas = nodes.filter((node) => node !== master).map((node) => node.address);
        return { name, master: master.address, replicas };
      }),
    );
    await allFinished(this.sentinels.map((sentinel) => sentinel.kill()));
    this.rebuilds++;
    await this.configureSentinels(returning, monitored);
  }

  /** Resolves once every live node is the master or in sync with it, and a failover would be accepted. */
  async settled(name: string): Promise<void> {
    const nodes = this.nodes(name);
    await until(
      async () => {
        // Roles are read first: a replica promoted after the Sentinels were asked must not be demoted.
        const live = nodes.filter((node) => node.live);
        const roles = await Promise.all(live.map(async (node) => (await node.info('replication')).role));
        const master = await this.master(name);
        if (!master.live) throw new Error('its master is down');
        const replicas = live.filter((node) => node !== master);
        const otherMasters = live.filter((node, i) => node !== master && roles[i] === 'master');
        if (otherMasters.length > 0) {
          await this.checkSentinels(name, master, []);
          for (const node of otherMasters) await demote(node, master.address);
          return false;
        }
        await checkReplication(master, replicas);
        await this.checkSentinels(name, master, replicas);
        return true;
      },
      { timeout: SETTLE_TIMEOUT_MS, what: `${name} to settle` },
    );
  }

  /** Kills every node and removes their folders. Safe to call again. */
  stop(): Promise<void> {
    return this.servers.stop();
  }

  private liveSentinels(): RedisNode[] {
    return this.sentinels.filter((sentinel) => sentinel.live);
  }

  private async checkSentinels(name: string, master: RedisNode, replicas: RedisNode[]): Promise<void> {
    const sentinels = this.liveSentinels();
    const expected = { master, replicas, peers: sentinels.length - 1 };
    await Promise.all(sentinels.map((sentinel) => checkSentinel(sentinel, name, expected)));
  }

  private async startMasterAndReplicas(name: string): Promise<MonitoredMaster> {
    if (this.nodesByName.has(name)) throw new Error(`The topology already has a master named ${name}`);
    return this.servers.onFreePorts('redis', 1 + this.settings.replicas, async (nodes) => {
      const [master, ...replicas] = nodes as [RedisNode, ...RedisNode[]];
      // The master starts first, then the replicas, then the Sentinels. A replica that finds no master waits
      // a second before it tries again, and a Sentinel that finds no replica waits ten.
      await master.start(redisConfig(this.settings, master.address));
      await allFinished(
        replicas.map((node) => node.start(redisConfig(this.settings, node.address, master.address))),
      );
      await until(() => checkReplication(master, replicas).then(() => true), {
        what: `the replicas of ${name}`,
      });
      this.nodesByName.set(name, nodes);
      return { name, master: master.address, replicas: replicas.map((node) => node.address) };
    });
  }

  private async startSentinels(monitored: readonly MonitoredMaster[]): Promise<void> {
    await this.servers.onFreePorts('sentinel', this.settings.sentinels, async (nodes) => {
      await this.configureSentinels(nodes, monitored);
      this.sentinelNodes = nodes;
    });
  }

  private async configureSentinels(
    nodes: readonly RedisNode[],
    monitored: readonly MonitoredMaster[],
  ): Promise<void> {
    await allFinished(
      nodes.map((node) => {
        const peers = nodes.filter((peer) => peer !== node).map((peer) => peer.address);
        return node.start(sentinelConfig(this.settings, node.address, peers, monitored, this.rebuilds));
      }),
    );
  }
}

/** Resolves once every replica is in sync and any Sentinel would accept `SENTINEL FAILOVER`. */
export function startTopology(options: TopologyOptions = {}): Promise<Topology> {
  return Topology.start(withDefaults(options));
}
