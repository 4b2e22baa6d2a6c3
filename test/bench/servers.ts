import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Address } from '../../src/common/address.js';
import { messageOf, OperatorError } from '../../src/common/errors.js';
import { type ClusterTopology, startCluster } from '../../src/tools/dev/cluster.js';
import type { Server } from '../../src/tools/dev/driver.js';
import { makeTempFolder } from '../../src/tools/dev/folder.js';
import type { RedisNode } from '../../src/tools/dev/node.js';
import { until } from '../../src/tools/dev/poll.js';
import { leasePort } from '../../src/tools/dev/ports.js';
import { processDriver } from '../../src/tools/dev/process-driver.js';
import { startTopology, type Topology } from '../../src/tools/dev/topology.js';
import { type Backends, CONTENDERS, type ContenderName, type LaunchSpec } from './contenders.js';
import { type Cores, pinnedTo } from './proc.js';
import { takesWrites, warm } from './warm.js';
import type { Dataset } from './workloads.js';

const HOST = '127.0.0.1';
const LOCATOR = 'locator';

const bucketsOf = (dataset: Dataset): string[] =>
  Array.from({ length: dataset.buckets }, (_, i) => `bucket-${i + 1}`);

const masterOf = (topology: Topology, name: string): RedisNode => topology.nodes(name)[0] as RedisNode;

export interface Contender {
  readonly name: ContenderName;
  readonly address: Address;
  /** Undefined for the contender `redis`, which has no proxy. */
  readonly proxy: Server | undefined;
}

/** Returns an error for a contender's failure, with the contender's log. */
export function failureOf({ name, proxy }: Contender, error: unknown): OperatorError {
  return new OperatorError(`${name} failed: ${messageOf(error)}${proxy ? `\nIts log:\n${proxy.log()}` : ''}`);
}

/** Runs the Redis servers, and the contenders in front of them. */
export class BenchServers {
  private readonly cleanUps: (() => unknown)[] = [];
  private cluster: ClusterTopology | undefined;

  private readonly topologies = new Map<string, Topology>();

  constructor(
    readonly cores: Cores,
    private readonly dataset: Dataset,
  ) {}

  /** Starts a contender, and writes every key through it. */
  async startContender(name: ContenderName): Promise<Contender> {
    if (name === 'keyferry-cluster') {
      const commandPrefix = pinnedTo(this.cores.rest);
      this.cluster ??= await startCluster({
        buckets: bucketsOf(this.dataset),
        replicas: 0,
        downAfterMs: 30_000,
        commandPrefix,
      });
    }
    const topology = await this.topologyFor(name);
    const specFor = CONTENDERS[name];
    const address = specFor ? await this.freeAddress() : masterOf(topology, 'bucket-1').address;
    const spec = specFor?.({
      ...this.backends(topology),
      keys: this.dataset.keys,
      listen: address,
      spare: await this.freeAddress(),
    });
    const contender = { name, address, proxy: spec && (await this.launch(spec)) };
    const exited = () => contender.proxy?.running === false;
    try {
      await until(() => exited() || takesWrites(address), { what: 'it to take writes' });
      if (exited()) throw new Error('it exited');
      await warm(address, this.dataset);
    } catch (error) {
      throw failureOf(contender, error);
    }
    return contender;
  }

  /**
   * Returns the number of reads that found no key, in all buckets. redis-benchmark counts them as successes.
   */
  async misses(): Promise<number> {
    const masters = [...this.topologies.values()]
      .flatMap((topology) => bucketsOf(this.dataset).map((name) => masterOf(topology, name)))
      .concat(this.cluster?.all ?? []);
    const stats = await Promise.all(masters.map((master) => master.info('stats')));
    return stats.reduce((sum, { keyspace_misses }) => sum + Number(keyspace_misses), 0);
  }

  async redisVersion(): Promise<string | undefined> {
    const [topology] = this.topologies.values();
    return topology && (await masterOf(topology, LOCATOR).info('server')).redis_version;
  }

  async close(): Promise<void> {
    for (const cleanUp of this.cleanUps.splice(0).reverse()) await cleanUp();
    await Promise.all([...this.topologies.values(), this.cluster].map((servers) => servers?.stop()));
  }

  /**
   * Returns the servers for a contender. keyferry shares its servers with no other proxy, because it would
   * treat that proxy's keys as misplaced and move them.
   */
  private async topologyFor(name: ContenderName): Promise<Topology> {
    const owner = /^(keyferry|baseline)/.exec(name)?.[0] ?? 'others';
    const topology =
      this.topologies.get(owner) ??
      (await startTopology({
        buckets: bucketsOf(this.dataset),
        locator: LOCATOR,
        replicas: 0,
        // The Sentinels share a saturated core with the masters, and must not declare them down.
        downAfterMs: 30_000,
        commandPrefix: pinnedTo(this.cores.rest),
      }));
    this.topologies.set(owner, topology);
    return topology;
  }

  private backends(topology: Topology): Backends {
    return {
      buckets: bucketsOf(this.dataset).map((name) => ({ name, master: masterOf(topology, name).address })),
      locator: LOCATOR,
      sentinels: topology.sentinels.map((sentinel) => sentinel.address),
      seeds: this.cluster?.all.map((node) => node.address) ?? [],
    };
  }

  private async freeAddress(): Promise<Address> {
    const { port, release } = await leasePort(HOST);
    this.cleanUps.push(release);
    return { host: HOST, port };
  }

  private async launch({ command, files = {} }: LaunchSpec): Promise<Server> {
    const folder = makeTempFolder();
    this.cleanUps.push(folder.remove);
    for (const [name, text] of Object.entries(files)) writeFileSync(join(folder.path, name), text);
    const pinned = [...pinnedTo(this.cores.proxy), ...command];
    const proxy = await processDriver.launch({ command: pinned, folder: folder.path });
    this.cleanUps.push(() => proxy.kill());
    return proxy;
  }
}
