import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { pino } from 'pino';
import { startProxy } from '../../src/app/proxy.js';
import { proxyOptionsFromArgs } from '../../src/cli/options-from-args.js';
import { formatAddress } from '../../src/common/address.js';
import { TestClient } from './client.js';
import { until } from './poll.js';
import { startCluster, startTopology } from './topology.js';

/** The built command line. `npm test` builds it first. */
export const MAIN = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url));

export const BUCKETS = ['bucket-1', 'bucket-2', 'bucket-3'];

/** Sentinel's `down-after-milliseconds`: as a rule, and for a master that a test has taken down. */
const [USUAL_MS, AFTER_CRASH_MS] = [30_000, 2000];

/** A Sentinel that is prompt about every master takes one that is starved of CPU for dead. */
function detectCrashesQuickly(topology, name) {
  for (const node of topology.nodes(name)) {
    const { kill, retire } = node;
    // The end of a topology is no crash.
    node.retire = () => retire.call(Object.assign(node, { kill }));
    for (const how of ['kill', 'freeze']) {
      const crash = node[how].bind(node);
      node[how] = async () => {
        const wasLive = node.live;
        await crash();
        const sentinels = topology.sentinels.filter(({ live }) => live && wasLive);
        await Promise.allSettled(
          sentinels.map((it) => it.call('SENTINEL', 'SET', name, 'down-after-milliseconds', AFTER_CRASH_MS)),
        );
      };
    }
  }
}

/** Real servers, with proxies and clients on them. `stop` ends them all. */
export class Deployment {
  private readonly cleanups = [];

  private constructor(
    readonly mode,
    readonly buckets,
    readonly topology,
  ) {}

  /** One Sentinel and no replicas, unless `options` for startTopology ask for more. */
  static async start(mode, options = {}) {
    const buckets = options.buckets ?? (mode === 'single' ? [BUCKETS[0]] : BUCKETS);
    const locator = mode === 'multi' ? 'locator' : undefined;
    const quiet = options.replicas ? {} : { replicas: 0, sentinels: 1 };
    const start = mode === 'cluster' ? startCluster : startTopology;
    const topology = await start({ locator, downAfterMs: USUAL_MS, ...quiet, ...options, buckets });
    if (options.replicas && options.downAfterMs === undefined && mode !== 'cluster')
      for (const name of locator ? [...buckets, locator] : buckets) detectCrashesQuickly(topology, name);
    return new Deployment(mode, buckets, topology);
  }

  /** The flags that name the Sentinels. */
  get sentinelFlags() {
    return this.topology.sentinels.flatMap(({ address }) => ['--sentinel-addr', formatAddress(address)]);
  }

  /** The flags that name a cluster's first masters. */
  get seedFlags() {
    return this.buckets.flatMap((name) => [
      '--redis-addr',
      formatAddress(this.topology.nodes(name)[0].address),
    ]);
  }

  /** The flags that put a proxy on a free port in front of these servers. */
  get flags() {
    if (this.mode === 'cluster')
      return ['--listen-addr', '127.0.0.1:0', '--mode', 'cluster', ...this.seedFlags];
    const sharding =
      this.mode === 'multi'
        ? ['--mode', 'multi', '--bucket-name', this.buckets.join(',')]
        : ['--single-bucket', this.buckets[0]];
    return ['--listen-addr', '127.0.0.1:0', ...this.sentinelFlags, ...sharding];
  }

  /** A proxy in this process, ready to serve. `flags` are added to the deployment's, or `instead` of them. */
  async proxy(flags = [], { instead = false, ready = true } = {}) {
    const logs = [];
    const log = pino({ level: 'debug' }, { write: (line) => logs.push(JSON.parse(line)) });
    const proxy = await startProxy(proxyOptionsFromArgs(instead ? flags : [...this.flags, ...flags], log));
    this.cleanups.push(() => proxy.close(0));
    if (ready) await proxy.ready;
    return { ...proxy, logs, connect: (tls) => this.connect(proxy.address, tls) };
  }

  /** A proxy in a process of its own, for signals and memory. */
  async proxyProcess(flags = [], { instead = false, ready = true, env = {}, main = MAIN } = {}) {
    const child = spawn(process.execPath, [main, ...(instead ? flags : [...this.flags, ...flags])], {
      env: { ...process.env, ...env },
      stdio: ['ignore', 'pipe', 'inherit'],
    });
    const exited = once(child, 'exit');
    this.cleanups.push(() => child.kill('SIGKILL') && exited);
    const logs = [];
    createInterface({ input: child.stdout }).on('line', (line) => logs.push(JSON.parse(line)));

    const awaited = ready ? 'ready' : 'listening';
    const line = await until(() => logs.find(({ msg }) => msg === awaited), {
      what: `the proxy to be ${awaited}`,
    });
    const [, host, port] = /^\[?(.*?)\]?:(\d+)$/.exec(line.address) ?? [];
    const address = port === undefined ? { path: line.address } : { host, port: Number(port) };
    return { child, exited, address, logs, connect: (tls) => this.connect(address, tls) };
  }

  async connect(address, tls = undefined) {
    const client = await TestClient.connect(address, tls);
    this.cleanups.push(() => client.close());
    return client;
  }

  /** Runs a command on the current master of a bucket, or of the locator, without a proxy. */
  async direct(name, ...args) {
    return (await this.topology.master(name)).call(...args);
  }

  /** Gives a shard key its location, as another proxy might have. */
  place(shardKey, bucket) {
    return this.direct('locator', 'SET', `loc:${shardKey}`, bucket);
  }

  /** Ends the proxies and clients, and leaves the servers running. */
  async clear() {
    for (const end of this.cleanups.splice(0).reverse()) await end();
  }

  async stop() {
    await this.clear();
    await this.topology.stop();
  }
}
