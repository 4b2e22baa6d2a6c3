import { randomBytes, randomInt } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { OperatorError } from '../common/errors.js';
import { quote } from '../common/quote.js';
import { atMost } from '../common/wait.js';
import type { Bucket } from '../topology/bucket.js';
import type { MoverConnections } from './connections.js';
import { killNamed } from './fence.js';
import { ADD_NAMES, BEGIN, CHECK_ACKS, END, FORGET_SUSPENDED, SWITCH } from './move-scripts.js';
import { pack } from './packing.js';
import { LEASE_MS, recover, whileLeased } from './recovery.js';

/** A proxy is fenced when it has sent no heartbeat for this long, and the batch has waited this long for it. */
const MAX_SILENCE_MS = 2000;
const WAKE_SECONDS = 0.1;
const FENCE_OTHERS_TIMEOUT_MS = 500;
const PHASE_POLL_MS = 20;

export interface BatchPlan {
  /**
   * `move` switches locations from `from` to `to`. `mend` brings misplaced keys from `to` into `from`, which their
   * location names. `forget` removes locations. `clean` also removes locations, but spares those on which a client is
   * waiting. `pause` only holds shard keys, in any bucket, and `pause-all` holds every shard key.
   */
  readonly kind: 'move' | 'mend' | 'forget' | 'clean' | 'pause' | 'pause-all';
  readonly from: Bucket;
  readonly to: Bucket | undefined;
  readonly shardKeys: readonly string[];
  /** The keys that may be copied. Recovery deletes the surplus copies of these keys. */
  readonly names: readonly string[];
  /** The ID of the operator's job that the batch belongs to, or '' for a proxy's own move. */
  readonly job: string;
}

/** Thrown when this mover no longer owns the batch in the locator. The requested step had no effect. */
export class BatchLost extends Error {}

/**
 * A set of shard keys that every proxy stops using while a mover works on them. A deployment has one open
 * batch at a time, across all movers.
 */
export class Batch {
  private timer: NodeJS.Timeout | undefined;

  private constructor(
    private readonly connections: MoverConnections,
    readonly plan: BatchPlan,
    private readonly id: string,
    /** The `lineage` of the deployment state when the batch began. */
    readonly lineage: string | undefined,
  ) {}

  /**
   * Waits until no other batch is open, and begins this batch. If some shard keys are no longer in `from`, it
   * returns those shard keys and begins nothing.
   */
  static async begin(connections: MoverConnections, plan: BatchPlan): Promise<Batch | Set<string>> {
    const { deployment } = connections;
    const { kind, from, to, shardKeys, job } = plan;
    const id = randomBytes(8).toString('hex');
    const args = [
      connections.name,
      id,
      LEASE_MS,
      kind,
      from.name,
      to?.name ?? '',
      pack(shardKeys),
      pack(plan.names),
      job,
    ];

    for (const deadline = performance.now() + deployment.waitMs + LEASE_MS; performance.now() < deadline; ) {
      const { current, mismatch } = deployment.state;
      if (mismatch !== undefined) throw mismatch;
      if (current?.phase === 'evicting')
        throw new OperatorError(
          'no key can be moved while the locator evicts entries; set its maxmemory-policy to noeviction',
        );
      if (connections.isOutdated) throw new Error('the keep-together rules have changed');
      if (current?.phase === 'waiting' && kind !== 'pause-all') {
        await sleep(PHASE_POLL_MS);
        await deployment.state.review();
        continue;
      }
      const [answer, ...indexes] = await connections.runScript(
        BEGIN,
        ...args,
        deployment.locator.layout.members,
      );
      const outcome = answer.toString();
      if (outcome === 'begun') return new Batch(connections, plan, id, current?.lineage);
      if (outcome === 'elsewhere') return new Set(indexes.map((i) => shardKeys[i] as string));
      if (outcome === 'ousted') throw new Error('the right to move keys has lapsed');
      if (outcome === 'closed')
        throw new OperatorError(`bucket ${quote(to?.name ?? '')} is closed; "keyferry bucket add" opens it`);
      if (outcome === 'stale') await deployment.state.review();
      else if (outcome === 'overdue') await recover(deployment);
      else await sleep(randomInt(1, 6));
    }
    throw new Error('an earlier move has not ended');
  }

  /** Runs `work` once no proxy can use the keys, and ends the batch. To change locations, `work` must call `switch`. */
  async run<T>(work: () => Promise<T>): Promise<T> {
    const { connections, id } = this;
    const timeoutMs = Math.max(connections.deployment.waitMs / 2, MAX_SILENCE_MS + 1000);
    this.timer = setTimeout(
      () => connections.close(new Error(`the keys were held for ${timeoutMs} ms and the move was not done`)),
      timeoutMs,
    );
    try {
      return await whileLeased(connections, id, async () => {
        await this.awaitProxies();
        const result = await work();
        await connections.runScript(END, connections.name, id);
        return result;
      });
    } finally {
      clearTimeout(this.timer);
    }
  }

  /** Restarts the batch's timeout. Call this whenever the work makes progress. */
  extend(): void {
    this.timer?.refresh();
  }

  /** Adds keys to the batch record. Call this before copying them, so that recovery can delete the copies. */
  async addNames(names: readonly string[], db?: number): Promise<void> {
    this.assertOwned(
      await this.connections.runScript(ADD_NAMES, this.connections.name, this.id, pack(names), db ?? ''),
    );
    await this.connections.waitForReplicas(this.connections.deployment.locator.server);
  }

  /**
   * Changes the locations, which releases the keys. `forgotten` lists the shard keys whose locations a
   * `forget` or `clean` batch removes.
   */
  async switch(forgotten: readonly string[] = []): Promise<void> {
    this.assertOwned(
      await this.connections.runScript(SWITCH, this.connections.name, this.id, pack(forgotten)),
    );
    await this.connections.waitForReplicas(this.connections.deployment.locator.server);
  }

  private assertOwned(stillOurs: number): void {
    if (stillOurs <= 0) throw new BatchLost('the move took too long, and was undone');
  }

  private async awaitProxies(): Promise<void> {
    const { connections, id } = this;
    const { server: locator, layout } = connections.deployment.locator;
    const startedAt = performance.now();
    // The batch record must survive a failover of the locator, or nothing would delete the batch's copies.
    await connections.waitForReplicas(locator);
    for (;;) {
      const silence = performance.now() - startedAt < MAX_SILENCE_MS ? 0 : MAX_SILENCE_MS;
      const [awaited, ...suspended] = await connections.runScript(CHECK_ACKS, connections.name, id, silence);
      this.assertOwned(awaited + 1);
      if (awaited === 0) return suspended.length > 0 ? this.fence(suspended.map(String)) : undefined;
      await connections.run(locator, (redis) => redis.blpop(layout.own('wake'), WAKE_SECONDS));
    }
  }

  /**
   * Kills the connections of these proxies to the source, and tries the other buckets too. A proxy that is
   * cut off from every bucket leaves the set `suspended`, so later batches need not fence it.
   */
  private async fence(proxies: readonly string[]): Promise<void> {
    const { connections, plan } = this;
    const { registry, topology, locator, log } = connections.deployment;
    await connections.waitForReplicas(locator.server);
    const hasSource = connections.has(plan.from) && plan.from !== locator.server;
    if (hasSource) await connections.run(plan.from, (redis) => killNamed(redis, proxies));

    let [done, skipped] = [false, false];
    const fenceOthers = async (): Promise<void> => {
      await registry.sync();
      const others = registry.roster.filter(
        (bucket) => !(hasSource && bucket === plan.from) && bucket.available,
      );
      await Promise.all(
        others.map((bucket) => topology.control(bucket).run((redis) => killNamed(redis, proxies))),
      );
      skipped = registry.buckets.some((bucket) => bucket !== plan.from && !others.includes(bucket));
      done = true;
    };
    await atMost(FENCE_OTHERS_TIMEOUT_MS, fenceOthers());
    if (!done && !hasSource) throw new Error('a proxy that does not answer could not be cut off');
    if (!done || skipped) return;
    await connections.runScript(FORGET_SUSPENDED, connections.name, this.id, ...proxies);
    log.warn({ proxies }, 'cut off proxies that do not answer');
  }
}
