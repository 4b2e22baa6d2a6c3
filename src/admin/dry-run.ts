/** Simulates the batches of a drain or a rebalance, to find out whether the real run would succeed. */

import { MAX_MODULE_KEY_BYTES } from '../moves/big-key.js';
import { existingKeys, type Size } from '../moves/bucket-scripts.js';
import { footprintOf, noRoomError, peakOverheadOf, usableRoom } from '../moves/capacity.js';
import type { GroupIndex } from '../moves/group-index.js';
import type { Group } from '../moves/mover.js';
import { assertMovable, memoryIn } from '../moves/preflight.js';
import type { MemoryReport } from '../routing/locator/memory-sampler.js';
import type { Bucket } from '../topology/bucket.js';
import type { Job } from './job.js';

/** Tracks the free memory of some buckets, and how much of it the planned batches would take. */
export class RoomPlan {
  private readonly memory = new Map<Bucket, MemoryReport>();
  private readonly planned = new Map<Bucket, number>();
  private readonly overfull = new Set<Bucket>();
  private surge = 0;

  private constructor(private readonly job: Job) {}

  static async read(job: Job, buckets: readonly Bucket[]): Promise<RoomPlan> {
    const plan = new RoomPlan(job);
    const reports = await Promise.all(buckets.map((bucket) => memoryIn(job.deployment, bucket)));
    for (const [i, bucket] of buckets.entries()) plan.memory.set(bucket, reports[i] as MemoryReport);
    return plan;
  }

  /** The buckets whose room is finite. */
  get limited(): Bucket[] {
    return [...this.memory.keys()].filter((bucket) => Number.isFinite(this.left(bucket)));
  }

  fits(bucket: Bucket, size: Size): boolean {
    return footprintOf(size) + peakOverheadOf(size.bytes) <= this.left(bucket);
  }

  add(bucket: Bucket, size: Size): void {
    if (size.keys > 0 && !this.fits(bucket, size)) this.overfull.add(bucket);
    this.surge = Math.max(this.surge, peakOverheadOf(size.bytes));
    this.planned.set(bucket, (this.planned.get(bucket) ?? 0) + footprintOf(size));
  }

  /** Throws if a bucket was given more than fits. `pooled` means that any bucket could have taken any batch. */
  assertFits(pooled: boolean): void {
    if (this.overfull.size === 0) return;
    const reports = [...this.memory].filter(([bucket]) => pooled || this.overfull.has(bucket));
    throw noRoomError(
      reports.reduce((sum, [bucket]) => sum + (this.planned.get(bucket) ?? 0) + this.surge, 0),
      new Map(reports.map(([bucket, memory]) => [bucket.name, memory])),
    );
  }

  private left(bucket: Bucket): number {
    const memory = this.memory.get(bucket);
    const room = memory ? usableRoom(memory, this.job.options.allowEviction) : Number.POSITIVE_INFINITY;
    return room - (this.planned.get(bucket) ?? 0);
  }
}

export interface DryRunResult {
  /** The groups that would move. */
  readonly groups: Group[];
  /** Keys that the target also has. Their groups would not move. */
  readonly clashes: string[];
}

/** Returns what moving the batch would do. Throws if a key of the batch cannot move at all. */
export async function simulate(
  { deployment }: Job,
  index: GroupIndex,
  batch: readonly Group[],
  to: Bucket,
): Promise<DryRunResult> {
  const namesOf = ({ shardKey }: Group): string[] => index.namesOf(shardKey);
  const large = batch.filter(({ bytes }) => bytes > MAX_MODULE_KEY_BYTES);
  if (large.length > 0) await assertMovable(deployment, index.bucket, large.flatMap(namesOf));
  const found = await deployment.topology
    .control(to)
    .run((redis) => existingKeys(redis, batch.flatMap(namesOf)));
  const clashes = new Set(found.map(({ name }) => name));
  return {
    groups: batch.filter((group) => !namesOf(group).some((name) => clashes.has(name))),
    clashes: [...clashes],
  };
}
