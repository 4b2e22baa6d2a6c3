/** Where the copies of a key are, and what that says about its location. Keys have one character for each byte. */
import { OperatorError } from '../common/errors.js';
import { groupBy, piecesOf } from '../common/pieces.js';
import type { KeyRef } from '../moves/bucket-scripts.js';
import { changeLocator, type Deployment } from '../moves/deployment.js';
import { pack } from '../moves/packing.js';
import { LOOKUP_SIZE } from '../routing/locator/locator.js';
import type { Bucket } from '../topology/bucket.js';
import { ADOPT } from './repair-scripts.js';

export interface Copy {
  readonly bucket: Bucket;
  readonly db: number;
}

/** A key that one database has in two buckets. */
export interface Fork {
  readonly key: string;
  readonly db: number;
  /** The bucket whose copy clients see, if `isSettled`. */
  readonly located: string;
  readonly other: string;
  /** False when nothing says which copy is right, so that clients get an error. */
  readonly isSettled: boolean;
}

export class Copies {
  private readonly byKey = new Map<string, Copy[]>();

  add(bucket: Bucket, found: readonly KeyRef[]): void {
    for (const { name, db } of found) this.byKey.set(name, [...this.of(name), { bucket, db }]);
  }

  of(key: string): readonly Copy[] {
    return this.byKey.get(key) ?? [];
  }

  /** Two copies that are in the same database, if there are any. */
  twice(key: string): readonly [Copy, Copy] | undefined {
    const copies = this.of(key);
    if (copies.length < 2) return undefined;
    return [...groupBy(copies, ({ db }) => db).values()].find(({ length }) => length > 1) as
      | [Copy, Copy]
      | undefined;
  }

  /** The copies outside `home`, in databases where `home` has none. */
  strays(key: string, home: Bucket): Copy[] {
    const copies = this.of(key);
    return copies.filter(({ db }) => !copies.some((it) => it.bucket === home && it.db === db));
  }
}

/**
 * Gives each shard key of these keys the bucket beside it, unless it has a location. Returns the locations as they
 * are afterwards, and the shard keys whose location was written.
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
  for (const piece of piecesOf([...homes.keys()], LOOKUP_SIZE)) {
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

/** What was found out under the earlier state must be found out again. */
export class StateChanged extends Error {}

/** Background work must stop for now. It is no failure, and is not tried again at once. */
export class Interrupted extends OperatorError {}
