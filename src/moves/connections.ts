import { randomBytes } from 'node:crypto';
import type { Redis } from 'ioredis';
import type { UpstreamListener } from '../backend/upstream.js';
import { quote } from '../common/quote.js';
import type { Lua } from '../routing/locator/lua.js';
import { ReplicationGuard } from '../routing/locator/replication-guard.js';
import type { Bucket } from '../topology/bucket.js';
import { ControlClient } from '../topology/control-client.js';
import { type Deployment, runLocatorScript } from './deployment.js';

export const MOVER_NAME_PREFIX = 'keyferry-mover:';

interface BucketConnection {
  readonly client: ControlClient;
  readonly term: number;
  readonly guard: ReplicationGuard;
}

/**
 * A mover's connections, which all have the same client name. They are opened before a batch begins and never
 * reconnect, so a process that takes the batch over can stop even a frozen mover for good by killing them.
 * They all close when any of their masters is replaced or fails.
 */
export class MoverConnections implements UpstreamListener {
  readonly name = `${MOVER_NAME_PREFIX}${randomBytes(6).toString('hex')}`;
  private readonly byBucket = new Map<Bucket, BucketConnection>();
  private problem: Error | undefined;

  /** The version of the keep-together rules under which the mover planned its work. */
  private readonly rulesVersion: number;

  constructor(readonly deployment: Deployment) {
    this.rulesVersion = deployment.shardKeys.version;
  }

  /** Whether the keep-together rules have changed since the mover planned its work. */
  get isOutdated(): boolean {
    return this.rulesVersion !== this.deployment.shardKeys.version;
  }

  get ended(): boolean {
    return (
      this.problem !== undefined ||
      this.isOutdated ||
      [...this.byBucket.values()].some(({ client }) => client.ended)
    );
  }

  /** Connects to the locator and these buckets, waiting for their masters as a command would. */
  async connect(...buckets: readonly Bucket[]): Promise<void> {
    const { deployment } = this;
    for (const bucket of [deployment.locator.server, ...buckets]) {
      const address = await bucket.whenAvailable();
      if (this.problem !== undefined) throw this.problem;
      if (this.byBucket.has(bucket)) continue;
      const client = new ControlClient(address, deployment.access);
      const guard = new ReplicationGuard(bucket, deployment.topology.sentinels, {
        waitMs: deployment.waitMs,
        strict: true,
        log: deployment.log.child({}, { level: 'silent' }),
      });
      this.byBucket.set(bucket, { client, term: bucket.term, guard });
      bucket.watch(this);
      this.upstreamChanged();
      await client.call('CLIENT', 'SETNAME', this.name);
    }
  }

  has(bucket: Bucket): boolean {
    return this.byBucket.has(bucket);
  }

  async run<T>(bucket: Bucket, work: (redis: Redis) => Promise<T>): Promise<T> {
    try {
      return await this.connectionTo(bucket).client.run(work);
    } catch (error) {
      throw this.problem ?? error;
    }
  }

  /** Runs one of the move scripts on the locator. */
  runScript<T>(script: Lua<T>, ...args: (string | number | Buffer)[]): Promise<T> {
    return this.run(this.deployment.locator.server, (redis) =>
      runLocatorScript(this.deployment, redis, script, ...args),
    );
  }

  /**
   * Waits until the master's current data would survive a failover. This also proves that the node is still
   * the master, because a promoted replica acknowledges nothing.
   */
  async waitForReplicas(bucket: Bucket): Promise<void> {
    const { guard } = this.connectionTo(bucket);
    await this.run(bucket, (redis) =>
      guard.replicate(redis, () => redis.call('SPUBLISH', 'keyferry:wait', '')),
    );
    if (bucket.failingOver) this.close(new Error(`${quote(bucket.name)} is failing over`));
    if (this.problem !== undefined) throw this.problem;
  }

  upstreamChanged(): void {
    for (const [bucket, { term }] of this.byBucket) {
      if (bucket.term !== term || bucket.failingOver || bucket.failure !== undefined) {
        this.close(new Error(`lost the master of ${quote(bucket.name)}`));
      }
    }
  }

  close(problem: Error = new Error('the mover has stopped')): void {
    this.problem ??= problem;
    for (const [bucket, { client }] of this.byBucket) {
      bucket.unwatch(this);
      client.close();
    }
  }

  private connectionTo(bucket: Bucket): BucketConnection {
    const member = this.byBucket.get(bucket);
    if (member === undefined) throw new Error(`not connected to ${quote(bucket.name)}`);
    return member;
  }
}
