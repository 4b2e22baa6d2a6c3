/** Opening, closing and emptying buckets. */

import { OperatorError } from '../../common/errors.js';
import { quote } from '../../common/quote.js';
import { bytesOf } from '../../resp/bytes.js';
import type { Bucket } from '../../topology/bucket.js';
import { keyCountOf } from '../../topology/node-status.js';
import { totalOf } from '../bucket-scripts.js';
import { SET_BUCKET_STATE } from '../move-scripts.js';
import { changeLocator, type Site } from '../site.js';
import { Job, type JobOptions } from './job.js';
import { batchesOf, shardKeysOf, sweep } from './sweep.js';

/** Each target gets at least this many batches, so that a small bucket is shared out evenly too. */
const SHARES = 8;

export function bucketNamed({ directory, locator, topology }: Site, name: string): Bucket {
  if (name === locator.bucket.name)
    throw new OperatorError(`${quote(name)} is the locator, which cannot be a bucket`);
  const bucket = topology.find(name);
  if (bucket !== undefined) return bucket;
  const known = directory.buckets.map((other) => other.name).join(', ');
  throw new OperatorError(
    `unknown master name: no Sentinel monitors ${quote(name)}. The buckets are: ${known || 'none'}`,
  );
}

export function keysIn({ topology }: Site, bucket: Bucket): Promise<number> {
  return topology.control(bucket).run(async (redis) => keyCountOf(await redis.info('keyspace')));
}

async function setState(
  site: Site,
  bucket: Bucket,
  state: 'open' | 'draining' | 'drained',
): Promise<boolean> {
  const changed = await changeLocator(
    site,
    SET_BUCKET_STATE,
    site.locator.layout.members,
    bucket.name,
    state,
  );
  await site.directory.sync();
  return changed === 1;
}

export interface AddResult {
  readonly bucket: string;
  /** False when it was open already. */
  readonly added: boolean;
  /** Keys that it held beforehand. */
  readonly keys: number;
}

export async function addBucket(site: Site, name: string): Promise<AddResult> {
  const bucket = bucketNamed(site, name);
  const keys = await keysIn(site, bucket);
  return { bucket: name, added: await setState(site, bucket, 'open'), keys };
}

export interface DrainResult {
  readonly bucket: string;
  readonly keys: number;
  readonly shardKeys: number;
  /** The keys that each bucket got. */
  readonly to: Record<string, number>;
}

export function drain(site: Site, name: string, options: JobOptions): Promise<DrainResult> {
  return Job.run(site, `bucket drain ${name}`, options, async (job) => {
    const source = bucketNamed(site, name);
    const targets = site.directory.open.filter((bucket) => bucket !== source);
    if (!site.directory.roster.includes(source))
      throw new OperatorError(`${quote(name)} is not one of this locator's buckets`);
    if (targets.length === 0)
      throw new OperatorError(`no other bucket is open to take the keys of ${quote(name)}; add one first`);
    if (!job.dryRun) await setState(site, source, 'draining');

    const total = await keysIn(site, source);
    const loads = await Promise.all(
      targets.map(async (bucket) => ({ bucket, had: await keysIn(site, bucket), got: 0 })),
    );
    const maxKeys = Math.min(job.burst, Math.max(Math.ceil(total / targets.length / SHARES), 10));
    let [keys, shardKeys] = [0, 0];
    let clash: string | undefined;

    // A command that names a key here places its new keys here too, so one pass may not be enough.
    for (let before = -1; before !== shardKeys && (before < 0 || !job.dryRun); ) {
      [before, clash] = [shardKeys, undefined];
      await sweep(job, source, async (groups, index) => {
        for (const batch of batchesOf(groups, maxKeys)) {
          const load = loads.reduce((a, b) => (b.had + b.got < a.had + a.got ? b : a));
          const moved = job.dryRun
            ? { shardKeys: batch, keys: totalOf(batch).keys, clashes: [] }
            : await job.mover.move(index, shardKeysOf(batch), load.bucket);
          load.got += moved.keys;
          keys += moved.keys;
          shardKeys += moved.shardKeys.length;
          clash ??= moved.clashes[0];
          await job.advance(
            { what: 'keys moved', done: keys, total: Math.max(total, keys) },
            Math.max(moved.keys, batch.length),
          );
        }
        return true;
      });
    }

    if (!job.dryRun) {
      const left = await keysIn(site, source);
      if (left > 0 || clash !== undefined) {
        const cause =
          clash === undefined
            ? 'no location points to them'
            : `${quote(bytesOf(clash))} is in another bucket too`;
        throw new OperatorError(
          `moved ${keys} keys, but ${left} are left in ${quote(name)}: ${cause}. Run "keyferry adopt", then drain again`,
        );
      }
      if (!(await setState(site, source, 'drained')))
        throw new OperatorError(`${quote(name)} was opened again while it was being drained`);
    }
    return {
      bucket: name,
      keys,
      shardKeys,
      to: Object.fromEntries(loads.map(({ bucket, got }) => [bucket.name, got])),
    };
  });
}
