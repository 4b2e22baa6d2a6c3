import { batchesOf, shardKeysOf } from '../moves/batch-size.js';
import type { Deployment } from '../moves/deployment.js';
import { assertDistinctMasters } from '../moves/preflight.js';
import { describePin, Job, type JobOptions } from './job.js';
import { sweep } from './sweep.js';

export interface GcResult {
  readonly examined: number;
  readonly removed: number;
}

/** Removes the locations whose keys have all expired or been deleted. */
export function collectGarbage(deployment: Deployment, options: JobOptions): Promise<GcResult> {
  return Job.run(deployment, 'gc', options, async (job) => {
    const total = await deployment.topology.control(deployment.locator.server).run((redis) => redis.dbsize());
    await assertDistinctMasters(deployment, deployment.registry.buckets);
    let [examined, removed] = [0, 0];
    for (const bucket of deployment.registry.buckets) {
      await sweep(job, bucket, async (groups, index) => {
        for (const batch of batchesOf(groups, job.maxBatchKeys)) {
          const empty = shardKeysOf(batch.filter(({ keys }) => keys === 0));
          removed += job.dryRun ? empty.length : await job.mover.removeLocations(index, empty);
          examined += batch.length;
          await job.advance(
            { what: 'locations examined', done: examined, total: Math.max(total, examined) },
            batch.length,
          );
        }
        return true;
      });
    }
    if (job.pin !== undefined)
      deployment.log.warn({ problem: describePin(job.pin) }, 'some locations were kept for a script');
    return { examined, removed };
  });
}
