import { bytesOf } from '../common/bytes.js';
import { chunksOf, groupBy } from '../common/collections.js';
import { OperatorError } from '../common/errors.js';
import { quote } from '../common/quote.js';
import type { Batch } from '../moves/batch.js';
import { existingKeys } from '../moves/bucket-scripts.js';
import { onLocator } from '../moves/deployment.js';
import { ADD_GROUPS } from '../moves/move-scripts.js';
import { type Mover, withoutNames } from '../moves/mover.js';
import { pack } from '../moves/packing.js';
import { assertDistinct, assertTransferable } from '../moves/preflight.js';
import { removeDuplicates } from '../moves/recovery.js';
import { readGroups } from '../moves/ungrouped.js';
import { isBlank } from '../routing/locator/state/review.js';
import type { Bucket } from '../topology/bucket.js';
import { adoptKeys, Copies, type Fork } from './copies.js';
import { LIST_FORKS } from './repair-scripts.js';

const MAX_BATCH_KEYS = 1000;
/** The maximum number of times that keys are examined while their locations keep changing. */
const MAX_ROUNDS = 10;

export interface KeyRepairOptions {
  readonly dryRun?: boolean | undefined;
  /** If false, the repair only writes missing locations. */
  readonly mayMove: boolean;
  /**
   * Set when an operator has requested the repair. If `prefer` names a bucket of a forked key, the copy in
   * the first bucket named is kept and the other copy is deleted. Otherwise the forked key only gets a
   * location, unless the locator has lost entries.
   */
  readonly prefer?: readonly Bucket[] | undefined;
  /**
   * The buckets to search, by default all that are available. A key with no location gets the first of these
   * buckets that has the key.
   */
  readonly buckets?: readonly Bucket[] | undefined;
}

/** Accumulates what a repair has found and done. */
export class RepairResult {
  /** The number of locations written. */
  adopted = 0;
  /** The number of misplaced keys that are now in the bucket that their location names. */
  joined = 0;
  /** The number of forks that were settled by deleting one copy. */
  resolved = 0;
  /** The number of misplaced keys that the repair was not allowed to move. */
  left = 0;
  /** The keys that were adopted, joined or left. */
  readonly misplaced: Set<string> = new Set();
  readonly forks: Map<string, Fork> = new Map();
}

/** Keys of one database that are in `bucket` while their location names `home`. */
interface MisplacedKeys {
  readonly bucket: Bucket;
  readonly home: Bucket;
  readonly db: number;
  readonly names: readonly string[];
}

/**
 * Makes the locator agree with the buckets about given keys. It deletes a copy of a forked key only when an
 * operator has said which copy to keep. Its methods must run inside `Mover.withRetries`.
 */
export class KeyRepairer {
  constructor(
    private readonly mover: Mover,
    private readonly options: KeyRepairOptions,
  ) {}

  /** Repairs these keys. It adds to `result`, so that a retry after a failure keeps the earlier counts. */
  async repair(keys: readonly string[], result: RepairResult = new RepairResult()): Promise<RepairResult> {
    const { deployment } = this.mover;
    for (const piece of chunksOf(keys, MAX_BATCH_KEYS)) {
      let left = piece;
      for (let round = 0; left.length > 0; round++) {
        if (round === MAX_ROUNDS)
          throw new Error(`the location of ${quote(bytesOf(left[0] as string))} keeps changing`);
        left = await this.round(left, result);
      }
      if (this.options.dryRun) continue;
      const examined = new Set(piece);
      const forks = [...result.forks.values()].filter(({ key }) => examined.has(key));
      await onLocator(
        deployment,
        LIST_FORKS,
        pack(piece),
        ...forks.flatMap((it) => [bytesOf(it.key), JSON.stringify(it)]),
      );
    }
    return result;
  }

  /**
   * Takes keys that were found in this bucket, records their groups, and repairs the keys whose location does
   * not name the bucket.
   */
  async compare(bucket: Bucket, keys: readonly string[], result: RepairResult): Promise<void> {
    const { deployment, connections } = this.mover;
    const groups = new Set<string>();
    const shardKeys = keys.map((key) => {
      const shardKey = deployment.shardKeys.ofText(key);
      if (deployment.shardKeys.grouped) groups.add(shardKey);
      return shardKey;
    });
    if (groups.size > 0 && !this.options.dryRun) await connections.runScript(ADD_GROUPS, pack([...groups]));
    const homes = await deployment.locator.read(shardKeys);
    await this.repair(
      keys.filter((_, i) => homes[i] !== bucket.name),
      result,
    );
  }

  /** Removes locations that name a drained bucket. A locator that was restored from an old dump has such locations. */
  async forgetDrained(bucket: Bucket, shardKeys: readonly string[]): Promise<void> {
    if (this.options.dryRun) return;
    await this.mover.connections.connect();
    await this.mover.hold(
      { kind: 'forget', from: bucket, to: undefined },
      withoutNames(shardKeys),
      (batch, plan) => batch.switch(plan.shardKeys),
    );
  }

  /** Examines and repairs the keys once. Returns the keys that must be examined again. */
  private async round(keys: readonly string[], result: RepairResult): Promise<string[]> {
    const { deployment, connections } = this.mover;
    const { registry, shardKeys, locator, topology } = deployment;
    const buckets = this.options.buckets ?? registry.buckets.filter(({ available }) => available);
    await connections.connect(...buckets);
    const names = keys.map((key) => shardKeys.ofText(key));
    const stored = await locator.read(names);
    const homes = new Map(names.map((name, i) => [name, stored[i] ?? undefined]));
    for (const bucket of registry.roster.filter((it) => registry.stateOf(it) === 'drained')) {
      const stale = [...homes.keys()].filter((name) => homes.get(name) === bucket.name);
      if (stale.length === 0 || !this.options.mayMove) continue;
      await this.forgetDrained(bucket, stale);
      for (const name of stale) homes.set(name, undefined);
    }

    const copies = new Copies();
    const found = await Promise.all(
      buckets.map((bucket) => connections.run(bucket, (redis) => existingKeys(redis, keys))),
    );
    for (const [i, bucket] of buckets.entries()) copies.add(bucket, found[i] ?? []);
    await this.adopt(keys, copies, homes, result);

    const again = new Set<string>();
    const apart = keys.flatMap((key) => {
      const home = homes.get(shardKeys.ofText(key));
      const others = copies.of(key).filter(({ bucket }) => home !== undefined && bucket.name !== home);
      return others.map((copy) => ({ ...copy, key, home: topology.bucket(home as string) }));
    });
    for (const entries of groupBy(
      apart,
      ({ bucket, home, db }) => `${bucket.id} ${home.id} ${db}`,
    ).values()) {
      const { bucket, home, db } = entries[0] as (typeof entries)[number];
      if (!registry.buckets.includes(home) && !buckets.includes(home)) {
        throw new OperatorError(
          `${quote(bytesOf(entries[0]?.key ?? ''))} is in ${quote(bucket.name)}, and its location names ${quote(home.name)}, which is not a bucket`,
        );
      }
      const left = await this.repairMisplaced(
        { bucket, home, db, names: entries.map(({ key }) => key) },
        copies,
        result,
      );
      for (const key of left) again.add(key);
    }
    return [...again];
  }

  private async adopt(
    keys: readonly string[],
    copies: Copies,
    homes: Map<string, string | undefined>,
    result: RepairResult,
  ): Promise<void> {
    const { deployment } = this.mover;
    const holders = new Map<string, Bucket>();
    for (const key of keys) {
      const [first] = copies.of(key);
      if (first === undefined || homes.get(deployment.shardKeys.ofText(key)) !== undefined) continue;
      const pair = copies.forkedPair(key);
      const { prefer } = this.options;
      const mayChoose = prefer !== undefined && (prefer.includes(first.bucket) || this.isTrusted(key));
      if (pair === undefined || mayChoose) holders.set(key, first.bucket);
      else this.report(key, pair[0].db, pair[0].bucket, pair[1].bucket, false, result);
    }
    if (this.options.dryRun) {
      for (const [key, { name }] of holders) {
        const shardKey = deployment.shardKeys.ofText(key);
        if (homes.get(shardKey) === undefined) result.adopted++;
        homes.set(shardKey, homes.get(shardKey) ?? name);
      }
      return;
    }
    const written = await adoptKeys(deployment, holders);
    result.adopted += written.adopted.size;
    for (const key of holders.keys())
      if (written.adopted.has(deployment.shardKeys.ofText(key))) result.misplaced.add(key);
    for (const [shardKey, home] of written.homes) homes.set(shardKey, home);
  }

  /**
   * Brings misplaced keys and their locations together, and returns the keys that must be examined again. It
   * works inside a batch, so that no client writes these keys meanwhile, and a move's temporary copy is not
   * mistaken for a misplaced key.
   */
  private async repairMisplaced(
    misplaced: MisplacedKeys,
    copies: Copies,
    result: RepairResult,
  ): Promise<string[]> {
    const { mover, options } = this;
    const { shardKeys } = mover.deployment;
    const { bucket, home } = misplaced;
    await mover.connections.connect(home);
    await assertDistinct(mover.deployment, [home, bucket]);
    if (options.dryRun || !options.mayMove) {
      await this.settle(misplaced, copies, result);
      return [];
    }
    const alone = await this.relocatable(misplaced, copies);
    if (alone.length > 0) await this.relocate({ ...misplaced, names: alone }, result);

    const others = misplaced.names.filter((name) => !alone.includes(name));
    const held = withoutNames(others.map((name) => shardKeys.ofText(name)));
    const isHeld = (name: string): boolean => held.has(shardKeys.ofText(name));
    await mover.hold({ kind: 'mend', from: home, to: bucket }, held, (batch) =>
      this.settle({ ...misplaced, names: others.filter(isHeld) }, copies, result, batch),
    );
    return misplaced.names.filter((name) => !isHeld(name));
  }

  /**
   * Returns the keys that can be repaired by changing their location, which copies nothing and leaves a
   * script's keys together. Each must be the only key of its shard key, unless all keys are in doubt, in
   * which case the other keys are found too.
   */
  private async relocatable({ bucket, names }: MisplacedKeys, copies: Copies): Promise<string[]> {
    const { deployment } = this.mover;
    const { doubts } = deployment.state;
    if (deployment.registry.isClosed(bucket)) return [];
    const candidates = names.filter(
      (name) =>
        !deployment.shardKeys.isGrouped(name) &&
        copies.of(name).every((copy) => copy.bucket === bucket) &&
        (this.options.prefer === undefined || doubts.isPinned(bucket.name, name)),
    );
    const { groups, isComplete } = await readGroups(deployment, candidates);
    return isComplete || doubts.isTotal ? candidates.filter((name) => !groups.has(name)) : [];
  }

  private async relocate({ bucket, home, names }: MisplacedKeys, result: RepairResult): Promise<void> {
    const { mover } = this;
    await mover.hold(
      { kind: 'move', from: home, to: bucket },
      withoutNames(names),
      async (batch, { shardKeys }) => {
        const [atHome, { groups }] = await Promise.all([
          mover.connections.run(home, (redis) => existingKeys(redis, shardKeys)),
          readGroups(mover.deployment, shardKeys),
        ]);
        if (atHome.length > 0 || groups.size > 0) return;
        await mover.connections.waitForReplicas(home);
        await batch.switch();
        result.joined += shardKeys.length;
        for (const name of shardKeys) result.misplaced.add(name);
      },
    );
  }

  /** Moves misplaced keys to `home`, and resolves or reports forks. Without a batch, it only counts them. */
  private async settle(
    keys: MisplacedKeys,
    copies: Copies,
    result: RepairResult,
    batch?: Batch,
  ): Promise<void> {
    const { mover, options } = this;
    const { bucket, home, db, names } = keys;
    const present = await this.existing(bucket, db, names);
    const forked = new Set(await this.existing(home, db, present));
    const notAtHome = present.filter((name) => !forked.has(name));
    const alone = await this.withoutForks({ ...keys, names: notAtHome }, copies, result, batch);
    const misplaced = [...alone, ...forked];
    const winner = options.prefer?.find((preferred) => preferred === bucket || preferred === home);

    const { allowEviction } = mover.options;
    const copied = winner === bucket ? misplaced : alone;
    const plan = { from: bucket, to: home, names: copied, db, replace: true, allowEviction };
    if (options.dryRun || winner === bucket) await assertTransferable(mover.deployment, plan);

    if (batch !== undefined && (alone.length > 0 || winner !== undefined)) {
      await batch.addNames(copied, db);
      await mover.transferAndSwitch(batch, plan, winner === undefined ? alone : misplaced);
    }
    for (const name of alone) result.misplaced.add(name);
    if (options.mayMove) result.joined += alone.length;
    else result.left += alone.length;
    if (winner !== undefined) result.resolved += forked.size;
    for (const name of winner === undefined ? forked : [])
      this.report(name, db, home, bucket, this.isTrusted(name), result);
  }

  /**
   * Takes keys that `home` lacks, and returns those that may be moved there. A key that a third bucket also has is a
   * fork, and moving one of its copies would choose that copy. It would also hide the fork from an interrupted mover,
   * which removes its surplus copies only if it finds both where it left them.
   */
  private async withoutForks(
    { bucket, home, db, names }: MisplacedKeys,
    copies: Copies,
    result: RepairResult,
    batch: Batch | undefined,
  ): Promise<string[]> {
    const { connections, deployment } = this.mover;
    const movable = new Set(names);
    for (const other of new Set(names.flatMap((name) => copies.of(name).map((copy) => copy.bucket)))) {
      const forked = other === bucket || other === home ? [] : await this.existing(other, db, [...movable]);
      if (forked.length === 0) continue;
      await assertDistinct(deployment, [bucket, other]);
      const winner = this.options.prefer?.find((it) => it === bucket || it === other);
      if (winner === undefined) {
        const [first, second] = bucket.id < other.id ? [bucket, other] : [other, bucket];
        for (const name of forked) this.report(name, db, first, second, false, result);
      } else if (batch !== undefined) {
        const loser = winner === bucket ? other : bucket;
        await removeDuplicates(connections, winner, loser, forked, db);
        await connections.waitForReplicas(loser);
        result.resolved += forked.length;
      } else if (winner === bucket) {
        result.resolved += forked.length;
      }
      for (const name of winner === bucket ? [] : forked) movable.delete(name);
    }
    return [...movable];
  }

  /**
   * Returns whether the key's location can say which of two copies is right. A locator with no state is not
   * trusted, but only a dry run meets such a locator.
   */
  private isTrusted(key: string): boolean {
    const { doubts, facts } = this.mover.deployment.state;
    return !(facts !== undefined && isBlank(facts)) && !doubts.forKey(key).some(({ untrusted }) => untrusted);
  }

  private report(
    key: string,
    db: number,
    located: Bucket,
    other: Bucket,
    isSettled: boolean,
    result: RepairResult,
  ): void {
    result.forks.set(`${db} ${other.id} ${key}`, {
      key,
      db,
      located: located.name,
      other: other.name,
      isSettled,
    });
  }

  private async existing(bucket: Bucket, db: number, names: readonly string[]): Promise<string[]> {
    const found = await this.mover.connections.run(bucket, (redis) => existingKeys(redis, names));
    return found.filter((key) => key.db === db).map(({ name }) => name);
  }
}
