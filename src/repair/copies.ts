/** Tracks which buckets have a copy of a key, and gives locations to keys that have none. Keys are latin1 strings. */

import { chunksOf, groupBy } from '../common/collections.js';
import { OperatorError } from '../common/errors.js';
import type { KeyRef } from '../moves/bucket-scripts.js';
import { changeLocator, type Deployment } from '../moves/deployment.js';
import { pack } from '../moves/packing.js';
import { LOOKUP_BATCH_KEYS } from '../routing/locator/locator.js';
import type { Bucket } from '../topology/bucket.js';
import { ADOPT } from './repair-scripts.js';

export interface Copy {
  readonly bucket: Bucket;
  readonly db: number;
}

/** A key that exists in the same database of two buckets. */
export interface Fork {
  readonly key: string;
  readonly db: number;
  /** The bucket whose copy clients see, if `isSettled`. */
  readonly located: string;
  readonly other: string;
  /** False when nothing says which copy is right. Clients then get an error. */
  readonly isSettled: boolean;
}

/** The buckets and databases in which each key was found. */
export class Copies {
  private readonly byKey = new Map<string, Copy[]>();

  add(bucket: Bucket, found: readonly KeyRef[]): void {
    for (const { name, db } of found) this.byKey.set(name, [...this.of(name), { bucket, db }]);
  }

  of(key: string): readonly Copy[] {
    return this.byKey.get(key) ?? [];
  }

  /** Returns two copies of the key that are in the same database, if there are any. */
  forkedPair(key: string): readonly [Copy, Copy] | undefined {
    const copies = this.of(key);
    if (copies.length < 2) return undefined;
    return [...groupBy(copies, ({ db }) => db).values()].find(({ length }) => length > 1) as
      | [Copy, Copy]
      | undefined;
  }

  /** Returns the copies outside `home`, in databases where `home` has no copy. */
  misplaced(key: string, home: Bucket): Copy[] {
    const copies = this.of(key);
    return copies.filter(({ db }) => !copies.some((it) => it.bucket === home && it.db === db));
  }
}

/**
 * Stores each key's bucket as the location of its shard key, unless the shard key has a location. Returns the
 * resulting locations, and the shard keys whose location was written.
 */
export async function adoptKeys(
  deployment: Deployment,
  holders: ReadonlyMap<string, Bucket>,
): Promise<{ homes: Map<string, string>; adopted: Set<string> }> {
  const { shardKeys, state } = deployment;
  const { version } = shardKeys;
  const homes = new Map<string, string>();
  const groups = new Set<string>();
  for (const [key, { name }] of holders) {
    const shardKey = shardKeys.ofText(key);
    if (shardKeys.grouped) groups.add(shardKey);
    if (!homes.has(shardKey)) homes.set(shardKey, name);
  }

  const adopted = new Set<string>();
  for (const piece of chunksOf([...homes.keys()], LOOKUP_BATCH_KEYS)) {
    const buckets = piece.map((shardKey) => Buffer.from(homes.get(shardKey) as string).toString('latin1'));
    const args = [pack(piece), pack(buckets), pack(piece.filter((shardKey) => groups.has(shardKey)))];
    let had = await changeLocator(deployment, ADOPT, ...args);
    if (had === null) await state.review();
    if (had === null && shardKeys.version === version && state.current?.phase === 'serving')
      had = await changeLocator(deployment, ADOPT, ...args);
    if (had === null) throw new StateChanged("the deployment's state has changed");
    for (const [i, home] of had.entries()) {
      if (home === null) adopted.add(piece[i] as string);
      else homes.set(piece[i] as string, home.toString());
    }
  }
  return { homes, adopted };
}

/**
 * Thrown when the deployment state has changed, so that whatever was read under the earlier state must be read again.
 */
export class StateChanged extends Error {}

/** Thrown when background work must stop for now. This is not a failure, and the work is not retried at once. */
export class Interrupted extends OperatorError {}
