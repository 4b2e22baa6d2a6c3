import { MAX_BATCH_KEYS } from '../moves/batch-size.js';
import { type GroupIndex, HASH_COUNT } from '../moves/group-index.js';
import { LOCATIONS_IN } from '../moves/move-scripts.js';
import type { Group } from '../moves/mover.js';
import { unpack } from '../moves/packing.js';
import type { Bucket } from '../topology/bucket.js';
import type { Job } from './job.js';

const SCAN_COUNT = 1000;

/** Yields the shard keys that the index covers and that are located in its bucket, about a batch at a time. */
async function* locationsIn(job: Job, index: GroupIndex): AsyncGenerator<string[]> {
  const { mover, deployment } = job;
  const found = new Set<string>();
  let cursor = '0';
  do {
    const [next, page] = await mover.connections.runScript(
      LOCATIONS_IN,
      cursor,
      deployment.locator.layout.locationPattern,
      SCAN_COUNT,
      index.bucket.name,
    );
    cursor = next.toString();
    for (const shardKey of unpack(page))
      if (index.covers(shardKey) && !job.mustStay(index.bucket, shardKey)) found.add(shardKey);
    while (found.size >= MAX_BATCH_KEYS || (cursor === '0' && found.size > 0)) {
      const shardKeys = [...found].slice(0, MAX_BATCH_KEYS);
      for (const shardKey of shardKeys) found.delete(shardKey);
      yield shardKeys;
    }
  } while (cursor !== '0');
}

/**
 * Yields the shard keys of `locationsIn` with their sizes. Each page is found and measured while the caller
 * works on the previous page.
 */
async function* groupsIn(job: Job, index: GroupIndex): AsyncGenerator<Group[]> {
  const pages = locationsIn(job, index);
  const read = async (): Promise<Group[] | undefined> => {
    const page = await pages.next();
    return page.done ? undefined : job.mover.measure(index, page.value);
  };
  for (let groups = await read(); groups !== undefined; ) {
    const next = read();
    // If the sweep ends first, nothing awaits this promise, and its rejection would be unhandled.
    next.catch(() => {});
    yield groups;
    groups = await next;
  }
}

/**
 * Calls `visit` with every group that is located in this bucket, including groups with no key, until `visit`
 * returns false. Groups that a script pins are left out. After a failure, some groups are visited again.
 */
export async function sweep(
  job: Job,
  bucket: Bucket,
  visit: (groups: Group[], index: GroupIndex) => Promise<boolean>,
): Promise<void> {
  const { mover } = job;
  for (let low = 0, width = HASH_COUNT; low < HASH_COUNT; ) {
    const range = { low, high: Math.min(low + width, HASH_COUNT) };
    const goOn = await mover.withRetries(() =>
      mover.withIndex(bucket, range, async (index) => {
        for await (const groups of groupsIn(job, index)) {
          if (!(await visit(groups, index))) return false;
        }
        return true;
      }),
    );
    if (!goOn) return;
    [low, width] = [range.high, range.high - range.low];
  }
}
