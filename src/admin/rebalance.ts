import { OperatorError } from '../common/errors.js';
import { batchesOf, shardKeysOf } from '../moves/batch-size.js';
import { measure, type Size, totalOf } from '../moves/bucket-scripts.js';
import { countKeys, type Deployment } from '../moves/deployment.js';
import type { GroupIndex } from '../moves/group-index.js';
import type { Group } from '../moves/mover.js';
import { assertCompatible, assertDistinctMasters } from '../moves/preflight.js';
import { scanNames } from '../moves/scan.js';
import type { Bucket } from '../topology/bucket.js';
import { isBalanced, planTransfers, spreadOf, TOLERANCE } from './balance.js';
import { RoomPlan, simulate } from './dry-run.js';
import { describePin, Job, type JobOptions } from './job.js';
import { sweep } from './sweep.js';

/** The maximum number of rounds. Traffic changes the loads during a round, so they are measured again after each. */
const MAX_ROUNDS = 4;
const SCAN_COUNT = 1000;

export type Measure = 'keys' | 'memory';

export interface RebalanceResult {
  readonly by: Measure;
  readonly keys: number;
  /** Each open bucket's keys or bytes. */
  readonly before: Record<string, number>;
  readonly after: Record<string, number>;
}

/**
 * Returns the sum of MEMORY USAGE over the bucket's keys. Redis's own total includes buffers and free space,
 * which no move would change.
 */
function bytesIn({ mover }: Job, bucket: Bucket): Promise<number> {
  return mover.withRetries(async () => {
    await mover.connections.connect(bucket);
    return mover.connections.run(bucket, async (redis) => {
      let bytes = 0;
      for await (const { db, names } of scanNames(redis, Buffer.from('*'), SCAN_COUNT)) {
        bytes += totalOf(await measure(redis, names, db)).bytes;
      }
      return bytes;
    });
  });
}

/** Measures the loads of buckets, and moves keys to even them out. */
class Rebalancing {
  keys = 0;
  private done = 0;
  private total = 0;

  /** With `dryRunPlan`, nothing is moved, and the room that the moves would take is added to that plan. */
  constructor(
    private readonly job: Job,
    private readonly by: Measure,
    private readonly buckets: readonly Bucket[],
    private readonly dryRunPlan?: RoomPlan,
  ) {}

  async loads(): Promise<number[]> {
    const loads: number[] = [];
    for (const bucket of this.buckets) {
      loads.push(
        await (this.by === 'keys' ? countKeys(this.job.deployment, bucket) : bytesIn(this.job, bucket)),
      );
    }
    return loads;
  }

  /** Makes one plan and carries it out. Returns the loads that are expected afterwards. */
  async round(loads: readonly number[]): Promise<number[]> {
    const transfers = planTransfers(loads);
    const expected = [...loads];
    this.total = transfers.reduce((sum, { amount }) => sum + amount, this.done);
    for (const [from, source] of this.buckets.entries()) {
      const outgoing = transfers
        .filter((transfer) => transfer.from === from)
        .map(({ to, amount }) => ({ to, amount }));
      if (outgoing.length === 0) continue;
      await sweep(this.job, source, async (groups, index) => {
        let left = groups.filter(({ keys }) => keys > 0);
        for (const transfer of outgoing) {
          const chosen = this.choose(
            left,
            transfer.amount,
            (expected[from] as number) - (expected[transfer.to] as number),
          );
          left = left.filter((group) => !chosen.has(group));
          for (const batch of batchesOf([...chosen], this.job.maxBatchKeys)) {
            const size = await this.move(index, batch, this.buckets[transfer.to] as Bucket);
            const weight = this.weigh(size);
            transfer.amount -= weight;
            expected[from] = (expected[from] as number) - weight;
            expected[transfer.to] = (expected[transfer.to] as number) + weight;
            await this.count(size.keys, weight);
          }
        }
        return outgoing.some(({ amount }) => amount > 0);
      });
    }
    return expected;
  }

  /** Moves one batch, and returns the size of what was moved. */
  private async move(index: GroupIndex, batch: readonly Group[], to: Bucket): Promise<Size> {
    if (this.dryRunPlan === undefined) {
      const moved = new Set((await this.job.mover.move(index, shardKeysOf(batch), to)).shardKeys);
      return totalOf(batch.filter(({ shardKey }) => moved.has(shardKey)));
    }
    const size = totalOf((await simulate(this.job, index, batch, to)).groups);
    this.dryRunPlan.add(to, size);
    return size;
  }

  /**
   * Chooses groups that add up to `amount`. The last group may overshoot, but not so far that the target
   * becomes larger than the source.
   */
  private choose(groups: readonly Group[], amount: number, gap: number): Set<Group> {
    const chosen = new Set<Group>();
    let taken = 0;
    for (const group of groups) {
      const weight = this.weigh(group);
      if (taken >= amount) break;
      if (taken + weight > amount && 2 * (taken + weight) > gap) continue;
      chosen.add(group);
      taken += weight;
    }
    return chosen;
  }

  private weigh({ keys, bytes }: { keys: number; bytes: number }): number {
    return this.by === 'keys' ? keys : bytes;
  }

  private count(keys: number, weight: number): Promise<void> {
    this.keys += keys;
    this.done += weight;
    const measuring = this.dryRunPlan !== undefined && !this.job.dryRun;
    const what = `${this.by === 'keys' ? 'keys' : 'bytes'} ${measuring ? 'measured' : 'moved'}`;
    const progress = { what, done: this.done, total: Math.max(this.total, this.done) };
    return this.job.advance(progress, measuring ? 0 : keys);
  }
}

/** Evens out the open buckets. */
export function rebalance(
  deployment: Deployment,
  by: Measure,
  options: JobOptions,
): Promise<RebalanceResult> {
  return Job.run(deployment, `rebalance --by ${by}`, options, async (job) => {
    const buckets = deployment.registry.open;
    if (buckets.length === 0) throw new OperatorError('no bucket is open; "keyferry bucket add" opens one');
    await assertDistinctMasters(deployment, [...buckets, ...deployment.registry.aliases.all]);
    const named = (loads: readonly number[]): Record<string, number> =>
      Object.fromEntries(buckets.map(({ name }, i) => [name, loads[i] as number]));
    const work = new Rebalancing(job, by, buckets);
    const before = await work.loads();

    const pairs = planTransfers(before).map(
      ({ from, to }) => [buckets[from], buckets[to]] as [Bucket, Bucket],
    );
    const room = await RoomPlan.read(job, [...new Set(pairs.map(([, to]) => to))]);
    const dryRunPlan = new Rebalancing(job, by, buckets, room);
    const expected = job.dryRun || room.limited.length > 0 ? await dryRunPlan.round(before) : before;
    room.assertFits(false);
    for (const [from, to] of pairs) await assertCompatible(deployment, from, to);
    if (job.dryRun) return { by, keys: dryRunPlan.keys, before: named(before), after: named(expected) };

    let after = before;
    for (
      let round = 0, moved = -1;
      round < MAX_ROUNDS && !isBalanced(after) && moved !== work.keys;
      round++
    ) {
      moved = work.keys;
      await work.round(after);
      after = await work.loads();
    }
    if (!isBalanced(after)) {
      throw new OperatorError(
        `moved ${work.keys} keys, but the buckets still differ by ${(100 * spreadOf(after)).toFixed(1)}%, more than ${100 * TOLERANCE}%. ` +
          (job.pin === undefined
            ? 'Keys that share a shard key cannot be parted, and keys with no location need "keyferry adopt"'
            : `Some keys had to stay: ${describePin(job.pin)}`),
      );
    }
    return { by, keys: work.keys, before: named(before), after: named(after) };
  });
}
