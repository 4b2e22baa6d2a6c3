/** Copies keys from one bucket to another, for a batch that holds them. */
import type { Bucket } from '../topology/bucket.js';
import { type CopyOptions, copy } from './bucket-scripts.js';
import type { Crew } from './crew.js';

export interface Transfer extends CopyOptions {
  readonly from: Bucket;
  readonly to: Bucket;
  readonly names: readonly string[];
  /** The target may evict other keys to make room. */
  readonly allowEviction?: boolean | undefined;
}

/**
 * Returns how many keys there were. `onProgress` is called whenever the copy has come further, which gives the
 * batch more time.
 */
export async function transfer(crew: Crew, plan: Transfer, onProgress: () => void): Promise<number> {
  const { from, to, names } = plan;
  const keys = await crew.run(from, (source) => crew.run(to, (target) => copy(source, target, names, plan)));
  onProgress();
  return keys;
}
