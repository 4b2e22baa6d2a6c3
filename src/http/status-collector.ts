import { type LocateResult, locateKey, locateSlot } from '../admin/keys.js';
import type { LocatorReport } from '../admin/locator-report.js';
import { type MovesStatus, readMoves } from '../admin/status.js';
import { formatAddress } from '../common/address.js';
import { messageOf } from '../common/errors.js';
import { atMost } from '../common/wait.js';
import { existingKeys } from '../moves/bucket-scripts.js';
import type { Deployment } from '../moves/deployment.js';
import { type ProxyStatus, readProxies } from '../moves/proxies.js';
import type { Router } from '../routing/router.js';
import type { Bucket } from '../topology/bucket.js';
import type { Buckets } from '../topology/buckets.js';
import { Cluster } from '../topology/cluster.js';
import { describeBucket, type NodeStatus } from '../topology/node-status.js';
import { LocatorReportCache } from './locator-report-cache.js';

/** The servers are asked at most once in this time, however many pages are open. */
const CACHE_MS = 900;
/** The timeout is short, because the page matters most during an outage. */
const TIMEOUT_MS = 500;

export interface ServerStatus extends NodeStatus {
  readonly available: boolean;
  /** A description such as `open`, `draining` or a number of slots. */
  readonly state: string;
}

/** The servers behind the proxy. */
export interface StatusSources {
  readonly topology: Buckets;
  readonly router: Router;
  /** Set only in multi mode. */
  readonly deployment?: Deployment;
}

export interface Layout {
  readonly buckets: ServerStatus[];
  /**
   * `locator`, `moves` and `proxies` are null in the modes that have no locator. `moves` and `proxies` are
   * also null while the locator does not answer.
   */
  readonly locator: ServerStatus | null;
  readonly moves: MovesStatus | null;
  readonly proxies: ProxyStatus[] | null;
}

/** Removes the quoted key or rule from a job's description, because not every viewer may read it. */
function withoutKeyName({ job, ...moves }: MovesStatus): MovesStatus {
  return { job: job && { ...job, description: job.description.replace(/'.*'/s, '…') }, ...moves };
}

/** Collects from the servers the data that the status page shows about them. */
export class StatusCollector {
  readonly reportCache: LocatorReportCache;
  private latest: { readonly at: number; readonly layout: Promise<Layout> } | undefined;
  /** The requests in flight. They are shared, so that requests do not pile up for a server that is down. */
  private readonly pending = new Map<Bucket | string, Promise<unknown>>();

  constructor(private readonly backends: StatusSources) {
    this.reportCache = new LocatorReportCache(backends.deployment);
  }

  /** Returns the locator's report, or null if there is no locator or it does not answer. */
  locatorReport(): Promise<LocatorReport | null> {
    return this.reportCache.read(TIMEOUT_MS);
  }

  layout(): Promise<Layout> {
    const at = performance.now();
    if (this.latest === undefined || at - this.latest.at > CACHE_MS)
      this.latest = { at, layout: this.read() };
    return this.latest.layout;
  }

  async locate(key: Buffer): Promise<LocateResult> {
    const { deployment, topology, router } = this.backends;
    if (deployment !== undefined) return locateKey(deployment, key);
    if (topology instanceof Cluster) return locateSlot(topology, key);
    const bucket = router.standbyServer;
    const found = await topology
      .control(bucket)
      .run((redis) => existingKeys(redis, [key.toString('latin1')]))
      .catch(() => undefined);
    return {
      key: key.toString(),
      shardKey: key.toString(),
      bucket: bucket.name,
      master: bucket.master ? formatAddress(bucket.master) : null,
      databases: found?.map(({ db }) => db) ?? null,
    };
  }

  private async read(): Promise<Layout> {
    const { deployment, router } = this.backends;
    const [buckets, locator = null, moves = null, proxies = null] = await Promise.all([
      Promise.all(router.buckets.map((bucket) => this.describe(bucket))),
      deployment && this.describe(deployment.locator.server),
      deployment &&
        this.ask('moves', () => readMoves(deployment))
          .then(withoutKeyName)
          .catch(() => null),
      deployment && this.ask('proxies', () => readProxies(deployment)).catch(() => null),
    ]);
    return { buckets, locator, moves, proxies };
  }

  private async describe(bucket: Bucket): Promise<ServerStatus> {
    const { topology } = this.backends;
    const status = await this.ask(bucket, () => describeBucket(topology, bucket)).catch((error: unknown) => ({
      name: bucket.name,
      master: bucket.master ? formatAddress(bucket.master) : null,
      replicas: [],
      keys: null,
      usedMemory: null,
      maxMemory: null,
      problem: messageOf(error),
    }));
    const { available } = bucket;
    return {
      ...status,
      available,
      problem: available ? status.problem : bucket.problem,
      state: this.stateOf(bucket),
    };
  }

  private stateOf(bucket: Bucket): string {
    const { deployment, topology } = this.backends;
    if (topology instanceof Cluster)
      return `${topology.owners.filter((owner) => owner === bucket).length} slots`;
    if (deployment === undefined) return '';
    return bucket === deployment.locator.server ? '' : deployment.registry.stateOf(bucket);
  }

  private async ask<T>(topic: Bucket | string, question: () => Promise<T>): Promise<T> {
    const answer =
      (this.pending.get(topic) as Promise<T>) ?? question().finally(() => this.pending.delete(topic));
    this.pending.set(topic, answer);
    if (!(await atMost(TIMEOUT_MS, answer))) throw new Error('no answer yet');
    return answer;
  }
}
