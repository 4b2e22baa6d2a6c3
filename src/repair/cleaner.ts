import { chunksOf } from '../common/collections.js';
import { RateLimiter } from '../common/rate-limiter.js';
import { existingKeys } from '../moves/bucket-scripts.js';
import type { KeyIndex } from '../moves/group-index.js';
import type { Mover } from '../moves/mover.js';
import { pack, unpack } from '../moves/packing.js';
import { UngroupedIndex } from '../moves/ungrouped.js';
import type { Bucket } from '../topology/bucket.js';
import { SCAN_LOCATIONS } from './repair-scripts.js';

/** A location stays for at least this long after it was first seen with no key. */
const GRACE_MS = 30_500;
/** A pass over the locations is spread over this time, if the rate allows. */
const PASS_MS = 40_000;
const SCAN_COUNT = 1000;
/** The number of locations to collect for one batch. A batch takes about twenty round trips, whatever its size. */
const BATCH_LOCATIONS = 2000;
/** While the share of unused locations is below `IDLE_SHARE`, at most this many locations are examined per second. */
const IDLE_RATE = 2000;
const IDLE_SHARE = 0.02;
const MAX_QUEUED_BYTES = 32 * 1024 * 1024;
/** The number of groups to collect for one scan of a bucket. */
const GROUPS_PER_SCAN = 100_000;
/** A bucket is scanned for groups for at most this share of the time, unless the last scan found many unused groups. */
const SCANNING_SHARE = 0.1;
/** A bucket that has come back empty keeps its locations for this long, since its data may yet be restored. */
const EMPTY_BUCKET_MS = 3600 * 1000;

/** Shard keys of one bucket that had no key when the locator was scanned. They are packed to save memory. */
interface PendingRemoval {
  readonly bucket: Bucket;
  readonly shardKeys: Buffer;
  readonly dueAt: number;
  readonly pass: number;
  /** The position of the scan when the first of these shard keys was found. */
  readonly position: number;
}

/** Shard keys of one bucket that may be groups. Only a scan of the bucket tells whether they have keys. */
interface Groups {
  readonly shardKeys: Set<string>;
  readonly pass: number;
  dueAt: number;
}

/** Converts a SCAN cursor, which counts with its bits reversed, to a number that grows as the scan advances. */
function positionOf(cursor: string): number {
  let position = 0;
  for (let bit = 0, rest = Number(cursor); bit < 32; bit++, rest = Math.floor(rest / 2))
    position = 2 * position + (rest % 2);
  return position;
}

/**
 * Removes the locations of keys that no longer exist. It scans the locator for locations that have no key,
 * and removes them if they still have no key after `GRACE_MS`. The candidates are kept only in memory, so
 * they take no space in the locator, and a new cleaner starts from the beginning.
 */
export class Cleaner {
  private readonly removals: PendingRemoval[] = [];
  private queuedBytes = 0;
  /** The unused shard keys of this pass that are still too few to be queued for removal. */
  private readonly found = new Map<
    Bucket,
    { readonly shardKeys: string[]; readonly position: number; readonly at: number }
  >();
  private readonly groups = new Map<Bucket, Groups>();
  private readonly nextGroupScan = new Map<Bucket, number>();
  /** For a bucket with more groups than one scan takes, the position from which the next groups are collected. */
  private readonly groupsFrom = new Map<Bucket, number>();
  private cursor = '0';
  private pass = 0;
  private nextPageAt = 0;
  private passStartedAt = Number.NEGATIVE_INFINITY;
  /** The share of the recently examined locations that had no key. */
  private unusedShare = 1;
  private readonly pace = new RateLimiter();

  /** `rate` limits both the locations examined and the locations removed per second. */
  constructor(
    private readonly mover: Mover,
    private readonly rate: number,
    private readonly onRemoved: (count: number) => void,
  ) {}

  /** Does one step of the work. Returns the milliseconds until the next step is due. */
  async step(signal: AbortSignal): Promise<number> {
    const now = performance.now();
    const groups = [...this.groups].find(
      ([bucket, { dueAt }]) => Math.max(dueAt, this.nextGroupScan.get(bucket) ?? 0) <= now,
    );
    if ((this.removals[0]?.dueAt ?? Number.POSITIVE_INFINITY) <= now) await this.runNextRemoval(signal);
    else if (groups !== undefined) await this.removeGroups(groups[0], [...groups[1].shardKeys], signal);
    else if (this.nextPageAt <= now && this.queuedBytes < MAX_QUEUED_BYTES) await this.scanPage();
    else
      return Math.min(
        Math.max(this.nextPageAt - now, 10),
        (this.removals[0]?.dueAt ?? Number.POSITIVE_INFINITY) - now,
      );
    return 0;
  }

  private mayClean(bucket: Bucket): boolean {
    const { state, registry } = this.mover.deployment;
    const emptyAt = state.current?.buckets[bucket.name]?.emptyAt ?? Number.NEGATIVE_INFINITY;
    return bucket.available && registry.buckets.includes(bucket) && state.now > emptyAt + EMPTY_BUCKET_MS;
  }

  private unpinned(bucket: Bucket, shardKeys: readonly string[]): string[] {
    const { doubts } = this.mover.deployment.state;
    return shardKeys.filter((shardKey) => !doubts.isPinned(bucket.name, shardKey));
  }

  private async scanPage(): Promise<void> {
    const { mover } = this;
    const { locator, registry, shardKeys } = mover.deployment;
    const startedAt = performance.now();
    if (this.cursor === '0') this.passStartedAt = startedAt;
    await mover.connections.connect();
    const [next, size, ...lists] = await mover.connections.runScript(
      SCAN_LOCATIONS,
      this.cursor,
      locator.layout.locationPattern,
      SCAN_COUNT,
    );
    const [from, to] = [
      positionOf(this.cursor),
      String(next) === '0' ? Number.POSITIVE_INFINITY : positionOf(String(next)),
    ];

    // This pass must not overtake the removals that the last pass queued. A location that is queued twice
    // could be removed, stored again, and then removed before its grace time is over.
    const earlier = this.removals.filter(({ pass, position }) => pass < this.pass && position < to);
    if (earlier.length > 0) {
      this.nextPageAt = Math.max(...earlier.map(({ dueAt }) => dueAt)) + PASS_MS / 100;
      return;
    }

    let unused = 0;
    for (let i = 0; i < lists.length; i += 3) {
      const bucket = registry.bucket(String(lists[i]));
      if (bucket === undefined || !this.mayClean(bucket)) continue;
      const plain = this.unpinned(bucket, unpack(lists[i + 1] as Buffer));
      const gone = await this.withoutKey(bucket, plain);
      const needsScan = (shardKey: string): boolean => shardKeys.matchesRule(shardKey);
      this.queueGroups(bucket, from, [
        ...this.unpinned(bucket, unpack(lists[i + 2] as Buffer)),
        ...gone.filter(needsScan),
      ]);
      const found = this.found.get(bucket) ?? { shardKeys: [], position: from, at: startedAt };
      found.shardKeys.push(...gone.filter((shardKey) => !needsScan(shardKey)));
      this.found.set(bucket, found);
      unused += gone.length;
    }

    this.cursor = String(next);
    this.queueRemovals(this.cursor === '0');
    if (this.cursor === '0') this.pass++;
    this.unusedShare += (unused / SCAN_COUNT - this.unusedShare) / 10;
    const rate = Math.min(
      Math.max((1000 * size) / PASS_MS, IDLE_RATE),
      this.unusedShare < IDLE_SHARE ? IDLE_RATE : this.rate,
      this.rate,
    );
    this.nextPageAt = Math.max(
      startedAt + (1000 * SCAN_COUNT) / rate,
      this.cursor === '0' ? this.passStartedAt + GRACE_MS : 0,
    );
  }

  private queueRemovals(isEnd: boolean): void {
    const now = performance.now();
    for (const [bucket, { shardKeys, position, at }] of this.found) {
      if (!isEnd && shardKeys.length < Math.min(BATCH_LOCATIONS, this.rate) && now - at < GRACE_MS / 10)
        continue;
      this.found.delete(bucket);
      if (shardKeys.length === 0) continue;
      const removal = {
        bucket,
        shardKeys: pack(shardKeys),
        dueAt: now + GRACE_MS,
        pass: this.pass,
        position,
      };
      this.removals.push(removal);
      this.queuedBytes += removal.shardKeys.length;
    }
  }

  private queueGroups(bucket: Bucket, position: number, shardKeys: readonly string[]): void {
    const groups = this.groups.get(bucket) ?? { shardKeys: new Set(), dueAt: 0, pass: this.pass };
    const isClosed = groups.pass !== this.pass || groups.shardKeys.size >= GROUPS_PER_SCAN;
    if (shardKeys.length === 0 || isClosed || position < (this.groupsFrom.get(bucket) ?? 0)) return;
    for (const shardKey of shardKeys) groups.shardKeys.add(shardKey);
    groups.dueAt = performance.now() + GRACE_MS;
    this.groups.set(bucket, groups);
    if (groups.shardKeys.size >= GROUPS_PER_SCAN) this.groupsFrom.set(bucket, position);
    else this.groupsFrom.delete(bucket);
  }

  /** Returns the given shard keys that are not the name of a key in the bucket. */
  private async withoutKey(bucket: Bucket, shardKeys: readonly string[]): Promise<string[]> {
    const { connections } = this.mover;
    await connections.connect(bucket);
    const found = new Set(
      (await connections.run(bucket, (redis) => existingKeys(redis, shardKeys))).map(({ name }) => name),
    );
    return shardKeys.filter((shardKey) => !found.has(shardKey));
  }

  private async runNextRemoval(signal: AbortSignal): Promise<void> {
    const { bucket, shardKeys: packed } = this.removals.shift() as PendingRemoval;
    this.queuedBytes -= packed.length;
    const shardKeys = unpack(packed);
    await this.remove(new UngroupedIndex(this.mover.deployment, bucket, shardKeys), shardKeys, signal);
  }

  private async removeGroups(
    bucket: Bucket,
    shardKeys: readonly string[],
    signal: AbortSignal,
  ): Promise<void> {
    const { mover } = this;
    const startedAt = performance.now();
    this.groups.delete(bucket);
    if (!this.mayClean(bucket)) return;
    await mover.connections.connect(bucket);
    // With a capacity of 0, the index stores no names and only says which groups have keys.
    const index = mover.newIndex(bucket, new Set(shardKeys), 0);
    try {
      await index.build((keys) => this.pace.wait(keys, this.rate, signal));
      const unused = await this.withoutKey(
        bucket,
        shardKeys.filter((shardKey) => !index.hasUnknownNames(shardKey)),
      );
      const isWorthIt = unused.length > IDLE_SHARE * GROUPS_PER_SCAN;
      this.nextGroupScan.set(
        bucket,
        isWorthIt ? 0 : startedAt + (performance.now() - startedAt) / SCANNING_SHARE,
      );
      for (const piece of chunksOf(unused, Math.min(BATCH_LOCATIONS, this.rate)))
        await this.remove(index, piece, signal);
    } finally {
      index.close();
    }
  }

  private async remove(index: KeyIndex, shardKeys: readonly string[], signal: AbortSignal): Promise<void> {
    if (!this.mayClean(index.bucket)) return;
    this.onRemoved(await this.mover.removeLocations(index, this.unpinned(index.bucket, shardKeys), 'clean'));
    await this.pace.wait(shardKeys.length, this.rate, signal);
  }
}
