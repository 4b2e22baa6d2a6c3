import type { Deployment } from '../support/deployment.js';
import { LONG_FAILOVER_WAIT } from '../support/failover.js';
import { KEEP_TOGETHER } from './keys.js';
import { SCRIPT } from './workload.js';

export type ProxyProcess = Awaited<ReturnType<Deployment['proxyProcess']>>;

const COUNT = 3;
/** The repair is slowed down, so that clients and further faults overlap with it. */
const FLAGS = [...LONG_FAILOVER_WAIT, '--keep-together', KEEP_TOGETHER, '--maintenance-rate', '2000'];

/** The proxies of a run, which can all be replaced by new processes that remember nothing. */
export class Proxies {
  running: readonly ProxyProcess[] = [];
  /** Every proxy of the run, including the stopped ones, whose logs are still needed. */
  readonly all: ProxyProcess[] = [];

  constructor(private readonly deployment: Deployment) {}

  async start(): Promise<void> {
    this.running = await Promise.all(Array.from({ length: COUNT }, () => this.startOne()));
  }

  async stop(): Promise<void> {
    const { running } = this;
    this.running = [];
    await Promise.all(running.map(({ child, exited }) => child.kill('SIGTERM') && exited));
  }

  async startOne(): Promise<ProxyProcess> {
    const proxy = await this.deployment.proxyProcess(FLAGS);
    this.all.push(proxy);
    return proxy;
  }

  /** Connects client `i`, which always gets the proxy at the same index. Throws while the proxies are stopped. */
  async connect(i: number) {
    if (this.running.length === 0) throw new Error('no proxy is running');
    const client = await this.running[i % COUNT].connect();
    await client.call('SCRIPT', 'LOAD', SCRIPT);
    return client;
  }
}
