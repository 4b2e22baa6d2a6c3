/** Removes a bucket that cannot be drained, because it is gone for good or is a second name for a server. */
import { OperatorError } from '../common/errors.js';
import { quote } from '../common/quote.js';
import type { Deployment } from '../moves/deployment.js';
import { LOCATIONS_IN } from '../moves/move-scripts.js';
import { withoutNames } from '../moves/mover.js';
import { unpack } from '../moves/packing.js';
import type { Bucket } from '../topology/bucket.js';
import { setState } from './buckets.js';
import { Job, type JobOptions } from './job.js';

const SCAN_COUNT = 1000;

export interface RemoveResult {
  readonly bucket: string;
  /** The number of locations that named the bucket. */
  readonly locations: number;
  /** The server's first name, which those locations now hold. Null if the locations were deleted. */
  readonly sameAs: string | null;
}

/** Calls `visit` with the shard keys that are located in the bucket, and returns how many there were. */
function eachLocation(
  job: Job,
  bucket: Bucket,
  visit: (shardKeys: string[]) => Promise<void>,
): Promise<number> {
  const { mover, deployment } = job;
  const pattern = deployment.locator.layout.locationPattern;
  return mover.withRetries(async () => {
    await mover.connections.connect();
    let [cursor, done] = ['0', 0];
    do {
      const count = Math.min(SCAN_COUNT, job.maxBatchKeys);
      const [next, page] = await mover.connections.runScript(
        LOCATIONS_IN,
        cursor,
        pattern,
        count,
        bucket.name,
      );
      const shardKeys = unpack(page);
      if (shardKeys.length > 0) await visit(shardKeys);
      [cursor, done] = [next.toString(), done + shardKeys.length];
      await job.advance({ what: 'locations', done, total: done }, shardKeys.length);
    } while (cursor !== '0');
    return done;
  });
}

/** Changes locations in a batch, so that every proxy drops them from its cache. The batch has no key to delete. */
async function relocate(
  { mover }: Job,
  shardKeys: string[],
  from: Bucket,
  to: Bucket | undefined,
): Promise<void> {
  if (to !== undefined) await mover.connections.connect(from, to);
  await mover.hold(
    { kind: to === undefined ? 'forget' : 'move', from, to },
    withoutNames(shardKeys),
    (batch, plan) => batch.switch(to === undefined ? plan.shardKeys : []),
  );
}

export function removeBucket(
  deployment: Deployment,
  name: string,
  options: JobOptions,
): Promise<RemoveResult> {
  return Job.run(deployment, `bucket remove ${name}`, options, async (job) => {
    const { registry, topology, locator } = deployment;
    if (!registry.missingNames.includes(name) && !registry.roster.some((bucket) => bucket.name === name))
      throw new OperatorError(`${quote(name)} is not one of this locator's buckets`);
    await topology.sentinels.refresh();
    const bucket = topology.bucket(name);
    const first = registry.aliases.originalOf(bucket);
    if (first === undefined && !bucket.gone) {
      throw new OperatorError(
        `Sentinel still monitors ${quote(name)}, so its keys may not be lost. "keyferry bucket drain" moves them to ` +
          'the other buckets. If the server is gone for good, run SENTINEL REMOVE on each Sentinel first',
      );
    }
    if (first === locator.server && (await eachLocation(job, bucket, async () => {})) > 0) {
      throw new OperatorError(
        `${quote(name)} is the locator's server, and keys are located there. Copy those that matter by hand, ` +
          'run SENTINEL REMOVE for this name on each Sentinel, and remove it then',
      );
    }

    // It counts as a bucket with keys until its last location is gone, so an interrupted run hides nothing.
    if (!job.dryRun) await setState(deployment, bucket, 'draining');
    const locations = await eachLocation(job, bucket, async (shardKeys) => {
      if (!job.dryRun) await relocate(job, shardKeys, bucket, first);
    });
    if (!job.dryRun && !(await setState(deployment, bucket, 'drained')))
      throw new OperatorError(`${quote(name)} was opened again while it was being removed`);
    return { bucket: name, locations, sameAs: first?.name ?? null };
  });
}
