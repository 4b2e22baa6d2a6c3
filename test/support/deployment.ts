import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { pino } from 'pino';
import { startProxy } from '../../src/app/proxy.js';
import { proxyOptionsFromArgs } from '../../src/cli/options-from-args.js';
import { formatAddress } from '../../src/common/address.js';
import { MAIN, spawnCli } from './cli.js';
import { TestClient } from './client.js';
import { httpRequest } from './http.js';
import { until } from './poll.js';
import { startCluster, startTopology } from './topology.js';

export const BUCKETS = ['bucket-1', 'bucket-2', 'bucket-3'];

/** Sentinel's `down-after-milliseconds`: normally, and once a test has killed or frozen a node. */
const [USUAL_MS, AFTER_CRASH_MS] = [30_000, 2000];

/**
 * Shortens Sentinel's timeout only after a crash, because with a short timeout Sentinel marks a server that lacks CPU
 * as down.
 */
function detectCrashesQuickly(topology, name) {
  for (const node of topology.nodes(name)) {
    const { kill, killPermanently } = node;
    // Stopping the topology kills each node, which must not count as a crash.
    node.killPermanently = () => killPermanently.call(Object.assign(node, { kill }));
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
  readonly buckets;
  topology;
  /** The proxies that `startProxies` last started, and a client of the first. */
  proxies = [];
  client: TestClient;
  /** The log of each proxy that `clear` has not ended yet. */
  readonly proxyLogs = new Set();
  private readonly cleanups = [];

  /**
   * `options` are passed to `startTopology`, but default to one Sentinel and no replicas. Two more are read here:
   * `proxies` is the number of proxies to start, and `flags` are their flags.
   */
  constructor(
    readonly mode,
    private readonly options = {},
  ) {
    this.buckets = options.buckets ?? (mode === 'single' ? [BUCKETS[0]] : BUCKETS);
  }

  static start(mode, options = {}) {
    return new Deployment(mode, options).start();
  }

  async start() {
    const { mode, buckets } = this;
    const { proxies, flags, ...options } = this.options;
    const locator = mode === 'multi' ? 'locator' : undefined;
    const start = mode === 'cluster' ? startCluster : startTopology;
    this.topology = await start({
      locator,
      downAfterMs: USUAL_MS,
      replicas: 0,
      sentinels: 1,
      ...options,
      buckets,
    });
    if (options.replicas && options.downAfterMs === undefined && mode !== 'cluster')
      for (const name of this.masterNames) detectCrashesQuickly(this.topology, name);
    if (proxies) await this.startProxies(proxies, flags);
    return this;
  }

  /** The buckets, and the locator if there is one. */
  get masterNames() {
    return this.mode === 'multi' ? [...this.buckets, 'locator'] : this.buckets;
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

  /**
   * Starts a proxy in this process. `flags` are added to the deployment's flags, or replace them if `instead` is set.
   * With HTTP on, the result's `http` sends a request to the proxy's HTTP listener.
   */
  async proxy(flags = [], { instead = false, ready = true } = {}) {
    const logs = this.newProxyLog();
    const log = pino({ level: 'debug' }, { write: (line) => logs.push(JSON.parse(line)) });
    const proxy = await startProxy(proxyOptionsFromArgs(instead ? flags : [...this.flags, ...flags], log));
    this.cleanups.push(() => proxy.close(0));
    if (ready) await proxy.ready;
    const http = proxy.httpAddress?.path
      ? proxy.httpAddress
      : { host: '127.0.0.1', port: proxy.httpAddress?.port };
    return {
      ...proxy,
      logs,
      connect: (tls) => this.connect(proxy.address, tls),
      url: `http://127.0.0.1:${http.port}`,
      http: (line, options) => httpRequest(http, line, options),
    };
  }

  async startProxies(count, flags = []) {
    this.proxies = await Promise.all(Array.from({ length: count }, () => this.proxy(flags)));
    this.client = await this.newClient();
  }

  /** Starts a proxy in a process of its own, for tests of signals and memory. */
  async proxyProcess(flags = [], { instead = false, ready = true, env = {}, main = MAIN } = {}) {
    const child = spawn(process.execPath, [main, ...(instead ? flags : [...this.flags, ...flags])], {
      env: { ...process.env, ...env },
      stdio: ['ignore', 'pipe', 'inherit'],
    });
    const exited = once(child, 'exit');
    this.cleanups.push(() => child.kill('SIGKILL') && exited);
    const logs = this.newProxyLog();
    createInterface({ input: child.stdout }).on('line', (line) => logs.push(JSON.parse(line)));

    const awaited = ready ? 'ready' : 'listening';
    const line = await until(() => logs.find(({ msg }) => msg === awaited), {
      what: `the proxy to be ${awaited}`,
    });
    const [, host, port] = /^\[?(.*?)\]?:(\d+)$/.exec(line.address) ?? [];
    const address = port === undefined ? { path: line.address } : { host, port: Number(port) };
    return { child, exited, address, logs, connect: (tls) => this.connect(address, tls) };
  }

  /** Starts an operator's command on these servers. */
  spawnCli(args, options = {}) {
    const run = spawnCli([...args, ...this.sentinelFlags], options);
    this.cleanups.push(() => run.stop());
    return run;
  }

  /** Runs an operator's command to its end. With `--json`, `json` is its parsed output. */
  async cli(...args) {
    const result = await this.spawnCli(args).ended;
    return { ...result, json: args.includes('--json') && JSON.parse(result.stdout) };
  }

  /** Connects a client that speaks `protocol` to a proxy, by default the first of `proxies`. */
  async newClient(protocol = 2, proxy = this.proxies[0]) {
    const client = await proxy.connect();
    if (protocol === 3) await client.call('HELLO', 3);
    return client;
  }

  /** The current master of a bucket, or of the locator. */
  master(name) {
    return this.topology.master(name);
  }

  nodes(name) {
    return this.topology.nodes(name);
  }

  get sentinels() {
    return this.topology.sentinels;
  }

  /** The node that started as the master of a bucket, or of the locator. */
  node(name = this.buckets[0]) {
    return this.topology.nodes(name)[0];
  }

  /** The current master of each bucket. */
  masters() {
    return Promise.all(this.buckets.map((name) => this.topology.master(name)));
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

  /** Removes data, scripts, statistics and locations. The proxies' caches are left as they are. */
  async flush() {
    for (const { address } of await this.masters()) {
      const client = await this.connect(address);
      await client.pipeline([
        ['FLUSHALL'],
        ['SCRIPT', 'FLUSH'],
        ['FUNCTION', 'FLUSH'],
        ['CONFIG', 'RESETSTAT'],
      ]);
      client.close();
    }
    if (this.mode === 'multi') await this.direct('locator', 'FLUSHALL');
  }

  /** How many proxies, clients and commands there are for `clear` to end. */
  get openCount() {
    return this.cleanups.length;
  }

  /** Ends the proxies, clients and commands, except the first `keep`, and leaves the servers running. */
  async clear(keep = 0) {
    for (const cleanUp of this.cleanups.splice(keep).reverse()) await cleanUp();
  }

  async stop() {
    await this.clear();
    await this.topology?.stop();
  }

  private newProxyLog() {
    const logs = [];
    this.proxyLogs.add(logs);
    this.cleanups.push(() => this.proxyLogs.delete(logs));
    return logs;
  }
}
