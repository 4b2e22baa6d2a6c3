import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf, OperatorError } from '../common/errors.js';
import { atMost } from '../common/wait.js';
import { ReplyError } from '../resp/encode.js';
import type { Bucket } from '../topology/bucket.js';
import { Batch, BatchLost, type BatchPlan } from './batch.js';
import { existingKeys, measure, remove, type Size, totalOf } from './bucket-scripts.js';
import { MoverConnections } from './connections.js';
import type { Deployment } from './deployment.js';
import { GroupIndex, type HashRange, type KeyIndex } from './group-index.js';
import { assertDistinct } from './preflight.js';
import { recover, removeDuplicates } from './recovery.js';
import { isRefusal } from './rights.js';
import { type Transfer, transfer } from './transfer.js';

/** The mover gives up after this many failures with no completed batch in between. */
const MAX_ATTEMPTS = 5;
const RETRY_MS = 100;
const MAX_CLEANUP_RETRY_MS = 1000;

/** The keys that share a shard key, with their size when it was measured. */
export interface Group extends Size {
  readonly shardKey: string;
}

export interface Moved {
  readonly shardKeys: readonly string[];
  readonly keys: number;
  /** Keys that the target also has, although their location does not name it. Their groups were not moved. */
  readonly clashes: readonly string[];
}

/** The steps of a batch, in their order. */
export type Step = 'held' | 'copied' | 'switched' | 'cleaned';

export interface MoverOptions {
  /** The job that the batches are part of. */
  readonly job?: { readonly id: string; renew(): Promise<void> };
  /** The target may evict other keys to make room. */
  readonly allowEviction?: boolean | undefined;
  /** The `capacity` of each `GroupIndex`. */
  readonly indexSize?: number | undefined;
  /** Called after each step. The batch continues when the result resolves. */
  readonly afterStep?: ((step: Step) => Promise<void> | void) | undefined;
}

/** Thrown when a group has changed since its batch was planned. Retrying the same batch would not help. */
export class GroupChanged extends OperatorError {}

/** Keys that a batch currently has in two buckets. */
interface Copies {
  readonly batch: Batch;
  readonly winner: Bucket;
  readonly loser: Bucket;
  readonly names: readonly string[];
  readonly db: number | undefined;
}

/** Returns shard keys with no key names, for a batch that begins with no copies to clean up. */
export const withoutNames = (shardKeys: Iterable<string>): Map<string, readonly string[]> =>
  new Map([...shardKeys].map((shardKey) => [shardKey, []]));

/** Moves groups of keys, a batch at a time, while proxies use them. */
export class Mover {
  private current: MoverConnections | undefined;
  private failures = 0;
  private stopped = false;
  private copies: Copies | undefined;

  constructor(
    readonly deployment: Deployment,
    readonly options: MoverOptions = {},
  ) {}

  get connections(): MoverConnections {
    if (this.stopped) throw new OperatorError('the mover has stopped');
    this.current ??= new MoverConnections(this.deployment);
    return this.current;
  }

  /**
   * Runs `work`. After a failure, it cleans up and runs `work` again from the start. Call the mover's other
   * methods only inside `work`.
   */
  async withRetries<T>(work: () => Promise<T>): Promise<T> {
    for (this.failures = 0; ; ) {
      if (this.current?.ended) this.close();
      const { connections } = this;
      try {
        return await work();
      } catch (error) {
        this.close();
        // If recovery fails too, a proxy or the next mover recovers the batch.
        await recover(this.deployment, connections.name).catch(() => {});
        const { copies } = this;
        this.copies = undefined;
        if (copies !== undefined) await atMost(this.deployment.waitMs, this.removeLostCopies(copies));
        const isFinal = error instanceof OperatorError || error instanceof ReplyError || isRefusal(error);
        if (isFinal || this.stopped || ++this.failures === MAX_ATTEMPTS) throw error;
        this.deployment.log.warn({ problem: messageOf(error) }, 'a move failed; trying again');
        await sleep(RETRY_MS * this.failures);
        await this.options.job?.renew();
      }
    }
  }

  /** Creates an index, which the caller builds and closes. The mover must be connected to the bucket. */
  newIndex(
    bucket: Bucket,
    scope: ReadonlySet<string> | HashRange,
    size = this.options.indexSize,
  ): GroupIndex {
    return new GroupIndex(this.connections, bucket, scope, size);
  }

  async withIndex<T>(
    bucket: Bucket,
    scope: ReadonlySet<string> | HashRange,
    work: (index: GroupIndex) => Promise<T>,
  ): Promise<T> {
    await this.connections.connect(bucket);
    const index = this.newIndex(bucket, scope);
    try {
      await index.build();
      return await work(index);
    } finally {
      index.close();
    }
  }

  async measure(index: KeyIndex, shardKeys: readonly string[]): Promise<Group[]> {
    const names = shardKeys.map((shardKey) => index.namesOf(shardKey));
    const sizes = await this.connections.run(index.bucket, (redis) => measure(redis, names.flat()));
    let next = 0;
    return shardKeys.map((shardKey, i) => {
      const count = (names[i] as string[]).length;
      next += count;
      return { shardKey, ...totalOf(sizes.slice(next - count, next)) };
    });
  }

  /** Moves the given shard keys that are still in the index's bucket. */
  async move(index: KeyIndex, shardKeys: readonly string[], to: Bucket): Promise<Moved> {
    const { connections, deployment } = this;
    const from = index.bucket;
    await connections.connect(from, to);
    await assertDistinct(deployment, [from, to]);

    // Undoing a batch deletes its keys from the target, so the target must have none of them beforehand.
    const inTarget = async (names: readonly string[]): Promise<string[]> =>
      (await connections.run(to, (redis) => existingKeys(redis, names))).map(({ name }) => name);
    const groups = new Map(shardKeys.map((shardKey) => [shardKey, index.namesOf(shardKey)]));
    const clashes = await inTarget([...groups.values()].flat());
    for (const name of clashes) groups.delete(deployment.shardKeys.ofText(name));

    const moved = await this.hold({ kind: 'move', from, to }, groups, async (batch, plan) => {
      await index.catchUp();
      if (plan.shardKeys.some((shardKey) => index.hasUnknownNames(shardKey)))
        throw new GroupChanged('a group has gained keys meanwhile');
      const names = plan.shardKeys.flatMap((shardKey) => index.namesOf(shardKey));
      if (names.length > plan.names.length) {
        const planned = new Set(plan.names);
        const late = names.filter((name) => !planned.has(name));
        if ((await inTarget(late)).length > 0)
          throw new Error('a new key of a moving group is in the target too');
        await batch.addNames(late);
      }
      const keys = await this.transferAndSwitch(batch, { from, to, names });
      return { shardKeys: plan.shardKeys, keys };
    });
    return { shardKeys: [], keys: 0, ...moved, clashes };
  }

  /**
   * Copies keys that the batch holds, switches the batch, and deletes `removed` from the source. Returns how
   * many keys were copied.
   */
  async transferAndSwitch(batch: Batch, plan: Transfer, removed = plan.names): Promise<number> {
    const { connections } = this;
    const { allowEviction, afterStep } = this.options;
    const { from, to, names, db } = plan;
    const unswitched = { batch, winner: from, loser: to, names, db };
    this.copies = unswitched;
    const keys = await transfer(connections, { ...plan, allowEviction }, () => batch.extend());
    await Promise.all([connections.waitForReplicas(from), connections.waitForReplicas(to)]);
    await afterStep?.('copied');

    // If the reply to the switch is lost, the target's copy must win: no client has written to the source,
    // but a client may have written to the target.
    this.copies = { ...unswitched, winner: to, loser: from };
    await batch.switch().catch((error: unknown) => {
      if (error instanceof BatchLost) this.copies = unswitched;
      throw error;
    });
    await afterStep?.('switched');
    await connections.run(from, (redis) => remove(redis, removed, db, () => batch.extend()));
    await connections.waitForReplicas(from);
    this.copies = undefined;
    await afterStep?.('cleaned');
    return keys;
  }

  /** Removes the locations of the given shard keys that have no key. Returns how many it removed. */
  async removeLocations(
    index: KeyIndex,
    shardKeys: readonly string[],
    kind: 'forget' | 'clean' = 'forget',
  ): Promise<number> {
    const { connections, deployment } = this;
    const from = index.bucket;
    await connections.connect(from);
    const forgotten = await this.hold(
      { kind, from, to: undefined },
      withoutNames(shardKeys),
      async (batch, plan) => {
        await index.catchUp();
        const [found, spared] = await Promise.all([
          connections.run(from, (redis) =>
            existingKeys(
              redis,
              plan.shardKeys.flatMap((shardKey) => index.namesOf(shardKey)),
            ),
          ),
          connections.run(deployment.locator.server, (redis) =>
            redis.smembersBuffer(deployment.locator.layout.own('in-use')),
          ),
        ]);
        const used = new Set([
          ...found.map(({ name }) => deployment.shardKeys.ofText(name)),
          ...spared.map((name) => name.toString('latin1')),
        ]);
        const empty = plan.shardKeys.filter(
          (shardKey) => !used.has(shardKey) && !index.hasUnknownNames(shardKey),
        );
        // A failover must not bring back a key whose deletion the replica never saw.
        await connections.waitForReplicas(from);
        await batch.switch(empty);
        return empty.length;
      },
    );
    return forgotten ?? 0;
  }

  /**
   * Runs `work` in a batch of the given shard keys that are still in `from`. Returns undefined if none is left there.
   */
  async hold<T>(
    wanted: Pick<BatchPlan, 'kind' | 'from' | 'to'>,
    namesOf: Map<string, readonly string[]>,
    work: (batch: Batch, plan: BatchPlan) => Promise<T>,
  ): Promise<T | undefined> {
    while (namesOf.size > 0) {
      const plan = {
        ...wanted,
        shardKeys: [...namesOf.keys()],
        names: [...namesOf.values()].flat(),
        job: this.options.job?.id ?? '',
      };
      const batch = await Batch.begin(this.connections, plan);
      if (batch instanceof Set) {
        for (const shardKey of batch) namesOf.delete(shardKey);
        continue;
      }
      const result = await batch.run(async () => {
        await this.options.afterStep?.('held');
        return work(batch, plan);
      });
      this.failures = 0;
      return result;
    }
    return undefined;
  }

  /** Runs `work` once every proxy has read the deployment state and has stopped using these shard keys. */
  async pause<T>(shardKeys: readonly string[] | 'all', work: () => Promise<T>): Promise<T> {
    const isAll = shardKeys === 'all';
    await this.connections.connect();
    const batch = await Batch.begin(this.connections, {
      kind: isAll ? 'pause-all' : 'pause',
      from: this.deployment.locator.server,
      to: undefined,
      shardKeys: isAll ? [] : shardKeys,
      names: [],
      job: this.options.job?.id ?? '',
    });
    // A pause compares no locations, so `begin` always returns a batch.
    return (batch as Batch).run(work);
  }

  /** Resolves once every proxy has read the deployment's state, or has been cut off. */
  awaitProxies(): Promise<void> {
    return this.pause([], async () => {});
  }

  close(): void {
    this.current?.close();
    this.current = undefined;
  }

  /** Closes the mover permanently. */
  stop(): void {
    this.stopped = true;
    this.close();
  }

  /**
   * Deletes the surplus copies of a failed batch if the locator has lost entries. The batch record may be lost too, and
   * then only this mover knows what it copied. It therefore keeps trying, for example for as long as the locator
   * evicts, and uses connections of its own so that other work can go on.
   */
  private async removeLostCopies({ batch, winner, loser, names, db }: Copies): Promise<void> {
    const { state, log } = this.deployment;
    for (let attempt = 0; !this.stopped && !state.closed; attempt++) {
      const cleaner = new Mover(this.deployment);
      try {
        await state.review();
        if (state.current?.lineage === batch.lineage) return;
        // Wait until the proxies serve again. Connections to buckets that are opened before then get killed.
        await cleaner.awaitProxies();
        await cleaner.connections.connect(winner, loser);
        await assertDistinct(this.deployment, [winner, loser]);
        await cleaner.pause(batch.plan.shardKeys, async () => {
          await removeDuplicates(cleaner.connections, winner, loser, names, db);
          await cleaner.connections.waitForReplicas(loser);
        });
        return;
      } catch (error) {
        if (attempt < MAX_ATTEMPTS)
          log.warn({ problem: messageOf(error) }, 'cannot clean up after an interrupted move yet');
      } finally {
        cleaner.close();
      }
      await sleep(Math.min(RETRY_MS * attempt, MAX_CLEANUP_RETRY_MS), undefined, { ref: false });
    }
  }
}
