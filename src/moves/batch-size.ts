import type { Group } from './mover.js';

/**
 * A batch is kept small, because clients wait for its keys while they are copied. A group above these limits
 * gets a batch of its own.
 */
export const MAX_BATCH_KEYS = 1000;
const MAX_BATCH_BYTES = 2 * 1024 * 1024;

/** Splits groups into batches of at most `maxKeys` keys. */
export function* batchesOf(groups: readonly Group[], maxKeys: number): Generator<Group[]> {
  let batch: Group[] = [];
  let [keys, bytes] = [0, 0];
  for (const group of groups) {
    const weight = Math.max(group.keys, 1);
    if (
      batch.length > 0 &&
      (keys + weight > Math.min(maxKeys, MAX_BATCH_KEYS) || bytes + group.bytes > MAX_BATCH_BYTES)
    ) {
      yield batch;
      [batch, keys, bytes] = [[], 0, 0];
    }
    batch.push(group);
    keys += weight;
    bytes += group.bytes;
  }
  if (batch.length > 0) yield batch;
}

export const shardKeysOf = (groups: readonly Group[]): string[] => groups.map(({ shardKey }) => shardKey);
