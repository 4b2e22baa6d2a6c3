/** Opens, closes and drains buckets. */

import { bytesOf } from '../common/bytes.js';
import { OperatorError } from '../common/errors.js';
import { quote } from '../common/quote.js';
import { batchesOf, shardKeysOf } from '../moves/batch-size.js';
import { totalOf } from '../moves/bucket-scripts.js';
import { changeLocator, countKeys, type Deployment } from '../moves/deployment.js';
import type { GroupIndex } from '../moves/group-index.js';
import { SET_BUCKET_STATE } from '../moves/move-scripts.js';
import type { Group, Moved } from '../moves/mover.js';
import { assertCompatible, assertDistinct, assertDistinctMasters } from '../moves/preflight.js';
import { scanNames } from '../moves/scan.js';
import { refuseOtherLayout } from '../routing/locator/state/other-deployments.js';
import { newId } from '../routing/locator/state/state.js';
import type { Bucket } from '../topology/bucket.js';
import { RoomPlan, simulate } from './dry-run.js';
import { describePin, Job, type JobOptions } from './job.js';
import { sweep } from './sweep.js';

/** Each target gets at least this many batches, so that a small bucket is shared out evenly too. */
const MIN_BATCHES_PER_TARGET = 8;
const SCAN_COUNT = 1000;

export function bucketNamed({ registry, locator, topology }: Deployment, name: string): Bucket {
  if (name === locator.server.name)
    throw new OperatorError(`${quote(name)} is the locator, which cannot be a bucket`);
  const bucket = topology.find(name);
  if (bucket !== undefined) return bucket;
  if (registry.missingNames.includes(name))
    throw new OperatorError(
      `unknown master name: no Sentinel monitors ${quote(name)}. If it is gone for good, "keyferry bucket remove" takes it out`,
    );
  const known = registry.buckets.map((other) => other.name).join(', ');
  throw new OperatorError(
    `unknown master name: no Sentinel monitors ${quote(name)}. The buckets are: ${known || 'none'}`,
  );
}

export async function setState(
  deployment: Deployment,
  bucket: Bucket,
  state: 'open' | 'draining' | 'drained',
): Promise<boolean> {
  const changed = await changeLocator(
    deployment,
    SET_BUCKET_STATE,
    deployment.locator.layout.members,
    bucket.name,
    state,
    newId(),
  );
  await deployment.registry.sync();
  return changed === 1;
}

export interface AddResult {
  readonly bucket: string;
  /** False if the bucket was already open. */
  readonly added: boolean;
  /** The number of keys that the bucket held beforehand. */
  readonly keys: number;
}

export async function addBucket(deployment: Deployment, name: string): Promise<AddResult> {
  const bucket = bucketNamed(deployment, name);
  await refuseOtherLayout(deployment, 'command', [name]);
  await assertDistinctMasters(deployment, [bucket]);
  for (const other of deployment.registry.buckets) await assertDistinct(deployment, [other, bucket]);
  const keys = await countKeys(deployment, bucket);
  const added = await setState(deployment, bucket, 'open');
  // The review makes the proxies search this bucket for keys from now on, and not only once they have seen it join.
  await deployment.state.review();
  return { bucket: name, added, keys };
}

export interface DrainResult {
  readonly bucket: string;
  readonly keys: number;
  readonly shardKeys: number;
  /** The number of keys that each bucket received. */
  readonly to: Record<string, number>;
}

interface Load {
  readonly bucket: Bucket;
  readonly had: number;
  got: number;
}

/**
 * Distributes one bucket's keys over the target buckets. `simulate` moves nothing, and throws what `run` would throw.
 */
class KeyDistribution {
  keys = 0;
  shardKeys = 0;
  /** A key that the last pass left behind, because its target has a key of the same name. */
  clash: string | undefined;
  readonly loads: Load[];

  constructor(
    private readonly job: Job,
    private readonly source: Bucket,
    private readonly total: number,
    loads: readonly Omit<Load, 'got'>[],
  ) {
    this.loads = loads.map((load) => ({ ...load, got: 0 }));
  }

  async simulate(room: RoomPlan): Promise<void> {
    await this.pass(this.job.dryRun ? 'keys moved' : 'keys measured', false, async (batch, index) => {
      const load = this.choose(room, batch);
      const { groups, clashes } = await simulate(this.job, index, batch, load.bucket);
      room.add(load.bucket, totalOf(groups));
      return [load, { shardKeys: shardKeysOf(groups), keys: totalOf(groups).keys, clashes }];
    });
    room.assertFits(true);
  }

  /** Moves the keys. `limited` lists the targets whose free memory must be checked before each batch. */
  async run(limited: readonly Bucket[]): Promise<void> {
    const { job } = this;
    // One pass may not be enough: a command that names a key in the source places its new keys there too.
    for (let before = -1; before !== this.shardKeys; ) {
      before = this.shardKeys;
      await this.pass('keys moved', true, async (batch, index) => {
        const load = this.choose(await RoomPlan.read(job, limited), batch);
        return [load, await job.mover.move(index, shardKeysOf(batch), load.bucket)];
      });
    }
  }

  /** Returns the target with the fewest keys among those that have room, or among all targets if none has room. */
  private choose(room: RoomPlan, batch: readonly Group[]): Load {
    const size = totalOf(batch);
    const roomy = this.loads.filter(({ bucket }) => room.fits(bucket, size));
    return (roomy.length > 0 ? roomy : this.loads).reduce((a, b) => (b.had + b.got < a.had + a.got ? b : a));
  }

  private pass(
    what: string,
    paced: boolean,
    move: (batch: Group[], index: GroupIndex) => Promise<[Load, Moved]>,
  ): Promise<void> {
    const { job, total } = this;
    const maxKeys = Math.min(
      job.maxBatchKeys,
      Math.max(Math.ceil(total / this.loads.length / MIN_BATCHES_PER_TARGET), 10),
    );
    this.clash = undefined;
    return sweep(job, this.source, async (groups, index) => {
      for (const batch of batchesOf(groups, maxKeys)) {
        const [load, moved] = await move(batch, index);
        load.got += moved.keys;
        this.keys += moved.keys;
        this.shardKeys += moved.shardKeys.length;
        this.clash ??= moved.clashes[0];
        await job.advance(
          { what, done: this.keys, total: Math.max(total, this.keys) },
          paced ? Math.max(moved.keys, batch.length) : 0,
        );
      }
      return true;
    });
  }
}

/** Counts the keys of a bucket whose location does not name it. A drain leaves those keys behind. */
function unlocatedIn({ deployment, mover }: Job, bucket: Bucket): Promise<number> {
  return mover.withRetries(async () => {
    await mover.connections.connect(bucket);
    return mover.connections.run(bucket, async (redis) => {
      let count = 0;
      for await (const { names } of scanNames(redis, Buffer.from('*'), SCAN_COUNT)) {
        if (names.length === 0) continue;
        const homes = await deployment.locator.read(names.map((name) => deployment.shardKeys.ofText(name)));
        count += homes.filter((home) => home !== bucket.name).length;
      }
      return count;
    });
  });
}

export function drain(deployment: Deployment, name: string, options: JobOptions): Promise<DrainResult> {
  return Job.run(deployment, `bucket drain ${name}`, options, async (job) => {
    const { registry } = deployment;
    const source = bucketNamed(deployment, name);
    const targets = registry.open.filter((bucket) => bucket !== source);
    if (!registry.roster.includes(source))
      throw new OperatorError(`${quote(name)} is not one of this locator's buckets`);
    if (targets.length === 0)
      throw new OperatorError(`no other bucket is open to take the keys of ${quote(name)}; add one first`);
    await assertDistinctMasters(deployment, [...targets, source, ...registry.aliases.all]);

    const total = await countKeys(deployment, source);
    const loads = await Promise.all(
      targets.map(async (bucket) => ({ bucket, had: await countKeys(deployment, bucket) })),
    );
    const room = await RoomPlan.read(job, targets);
    // A full bucket is skipped, because it receives nothing and would refuse the trial RESTORE.
    for (const target of targets.filter((bucket) => room.fits(bucket, { keys: 1, bytes: 0 })))
      await assertCompatible(deployment, source, target);

    // Only a pass over the locations shows whether a script pins any of them.
    const mayBePinned = deployment.state.current?.scripts.some(({ pinned }) => pinned) === true;
    let distribution = new KeyDistribution(job, source, total, loads);
    if (job.dryRun || room.limited.length > 0 || mayBePinned) await distribution.simulate(room);
    if (job.pin !== undefined)
      throw new OperatorError(`${quote(name)} cannot be drained: ${describePin(job.pin)}`);
    if (!job.dryRun) {
      await setState(deployment, source, 'draining');
      distribution = new KeyDistribution(job, source, total, loads);
      await distribution.run(room.limited);
    }

    const { keys, shardKeys, clash } = distribution;
    const left = await (job.dryRun ? unlocatedIn(job, source) : countKeys(deployment, source));
    if (job.pin !== undefined) {
      throw new OperatorError(`moved ${keys} keys, but not all of ${quote(name)}: ${describePin(job.pin)}`);
    }
    if (left > 0 || clash !== undefined) {
      const cause =
        clash === undefined
          ? 'no location points to them'
          : `${quote(bytesOf(clash))} is in another bucket too`;
      const outcome = job.dryRun
        ? `it would move ${keys} keys, but ${Math.max(left, total - keys)} would be`
        : `moved ${keys} keys, but ${left} are`;
      throw new OperatorError(
        `${outcome} left in ${quote(name)}: ${cause}. Run "keyferry adopt", then drain again`,
      );
    }
    if (!job.dryRun && !(await setState(deployment, source, 'drained')))
      throw new OperatorError(`${quote(name)} was opened again while it was being drained`);
    if (!job.dryRun) await job.mover.withRetries(() => job.mover.awaitProxies());
    return {
      bucket: name,
      keys,
      shardKeys,
      to: Object.fromEntries(distribution.loads.map(({ bucket, got }) => [bucket.name, got])),
    };
  });
}
