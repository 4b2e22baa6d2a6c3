/** The operator's commands that locate or move one key. */

import { formatAddress } from '../common/address.js';
import { bytesOf } from '../common/bytes.js';
import { OperatorError } from '../common/errors.js';
import { quote } from '../common/quote.js';
import { existingKeys } from '../moves/bucket-scripts.js';
import type { Deployment } from '../moves/deployment.js';
import { assertTransferable } from '../moves/preflight.js';
import { locatorAsBucketError, sameServerError } from '../moves/refusals.js';
import { hashSlot } from '../routing/cluster/hash-slot.js';
import { ShardKeyFinder } from '../routing/shard-key.js';
import type { Cluster } from '../topology/cluster.js';
import { bucketNamed } from './buckets.js';
import { describePin, Job, type JobOptions } from './job.js';

export interface LocateResult {
  readonly key: string;
  readonly shardKey: string;
  /** The key's hash slot. Set only in cluster mode. */
  readonly slot?: number;
  /** Null when the shard key has no location. */
  readonly bucket: string | null;
  readonly master: string | null;
  /** The databases in which the key exists. Null when its bucket cannot be asked. */
  readonly databases: number[] | null;
}

export async function locateKey(
  { shardKeys, locator, topology }: Deployment,
  key: Buffer,
): Promise<LocateResult> {
  const shardKey = shardKeys.of(key);
  const [name = null] = await locator.read([shardKeys.nameOf(key)]);
  const bucket = name === null ? undefined : topology.find(name);
  const found =
    bucket &&
    (await topology
      .control(bucket)
      .run((redis) => existingKeys(redis, [key.toString('latin1')]))
      .catch(() => undefined));
  return {
    key: key.toString(),
    shardKey: shardKey.toString(),
    bucket: name,
    master: bucket?.master ? formatAddress(bucket.master) : null,
    databases: name === null ? [] : (found?.map(({ db }) => db) ?? null),
  };
}

export async function locateSlot(cluster: Cluster, key: Buffer): Promise<LocateResult> {
  const shardKey = new ShardKeyFinder('cluster', '{}').of(key);
  const slot = hashSlot(shardKey, 0, shardKey.length);
  const bucket = cluster.owners[slot];
  const exists =
    bucket &&
    (await cluster
      .control(bucket)
      .run((redis) => redis.exists(key))
      .catch(() => undefined));
  return {
    key: key.toString(),
    shardKey: shardKey.toString(),
    slot,
    bucket: bucket?.name ?? null,
    master: bucket?.master ? formatAddress(bucket.master) : null,
    databases: exists === undefined ? null : Array(exists).fill(0),
  };
}

export interface MoveResult {
  readonly shardKey: string;
  readonly from: string;
  readonly to: string;
  readonly keys: number;
}

/** Moves all the keys that share this key's shard key, in every database. */
export function moveKey(
  deployment: Deployment,
  key: Buffer,
  target: string,
  options: JobOptions,
): Promise<MoveResult> {
  return Job.run(deployment, `move ${quote(key)} ${target}`, options, (job) => {
    const { mover, dryRun } = job;
    const to = bucketNamed(deployment, target);
    const firstName = deployment.registry.aliases.originalOf(to);
    if (firstName !== undefined)
      throw firstName === deployment.locator.server
        ? locatorAsBucketError(to)
        : sameServerError(firstName, to);
    if (!deployment.registry.buckets.includes(to) || deployment.registry.isClosed(to)) {
      throw new OperatorError(`${quote(target)} is not open; "keyferry bucket add" opens it`);
    }
    const shardKey = deployment.shardKeys.of(key);
    const name = shardKey.toString('latin1');
    let first: string | undefined;
    let keys = 0;

    return mover.withRetries(async () => {
      const [home = null] = await deployment.locator.read([name]);
      if (home === null)
        throw new OperatorError(`${quote(shardKey)} has no location, so there is nothing to move`);
      first ??= home;
      if (home !== target) {
        const from = bucketNamed(deployment, home);
        if (job.mustStay(from, name) && job.pin !== undefined)
          throw new OperatorError(`${quote(shardKey)} must stay: ${describePin(job.pin)}`);
        await mover.withIndex(from, new Set([name]), async (index) => {
          const names = index.namesOf(name);
          const clashOf = (clash: string): string =>
            `${quote(bytesOf(clash))} is in ${quote(target)} too; "keyferry adopt" mends that`;
          await assertTransferable(deployment, { from, to, names, allowEviction: options.allowEviction });
          keys = (await mover.measure(index, [name]))[0]?.keys ?? 0;
          if (dryRun) {
            const [clash] = await deployment.topology.control(to).run((redis) => existingKeys(redis, names));
            if (clash !== undefined) throw new OperatorError(clashOf(clash.name));
            return;
          }
          const moved = await mover.move(index, [name], to);
          // Throw a plain Error so that the move is retried: the clash may be only a proxy's move of the same keys.
          const [clash] = moved.clashes;
          if (clash !== undefined) throw new Error(clashOf(clash));
          if (moved.shardKeys.length === 0) throw new Error('a proxy has moved the key meanwhile');
          keys = moved.keys;
        });
      }
      return { shardKey: shardKey.toString(), from: first, to: target, keys };
    });
  });
}
