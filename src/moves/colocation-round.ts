import type { LRUCache } from 'lru-cache';
import { bytesOf } from '../common/bytes.js';
import { groupBy } from '../common/collections.js';
import { quote } from '../common/quote.js';
import { ReplyError } from '../resp/encode.js';
import type { Doubts } from '../routing/locator/state/doubts.js';
import { describeRecord } from '../routing/locator/state/script-advice.js';
import type { ScriptRecord } from '../routing/locator/state/state.js';
import type { Bucket } from '../topology/bucket.js';
import { batchesOf, shardKeysOf } from './batch-size.js';
import { chooseTarget, type Side } from './choose-target.js';
import type { GroupIndex, KeyIndex } from './group-index.js';
import type { Group, Mover } from './mover.js';
import type { MoveRights } from './rights.js';
import { type GroupReading, readGroups, UngroupedIndex } from './ungrouped.js';

/**
 * A request fails after finding its key already in the target this many times. The first find may be only
 * another mover's copy of the same key.
 */
const MAX_CLASHES = 3;
/**
 * Penalties on moving a shard key, in kilobytes: the maximum for its earlier moves, which add 1 each, and the
 * penalty when a client is waiting on it.
 */
const [MAX_MOVED_PENALTY_KB, IN_USE_PENALTY_KB] = [8, 1024];

/** A request to bring the keys of one command into one bucket. */
export interface ColocationRequest {
  readonly keys: readonly Buffer[];
  readonly preferred: Bucket | undefined;
  clashes: number;
  /** Completes the request. `allowed` is false when the proxy may not move keys. */
  resolve(allowed: boolean): void;
  reject(problem: Error): void;
}

export interface RoundParts {
  readonly mover: Mover;
  /** Whether the round may scan buckets. If not, it passes requests that need a scan to `requeueForScan`. */
  readonly scans: boolean;
  readonly maxBytes: number;
  readonly rights: MoveRights;
  /**
   * How often each shard key has moved. A shard key that has moved often stays and the other keys come to it,
   * so that the moves end.
   */
  readonly timesMoved: LRUCache<string, number>;
  /** Returns the given shard keys that a blocked command, a WATCH or a tracking client relies on. */
  inUse(shardKeys: readonly string[]): readonly string[];
  /** Corrects the locator for keys that are not in the bucket that their location names. */
  repair(keys: readonly string[]): Promise<unknown>;
  onMoved(keys: readonly Buffer[]): void;
  requeue(request: ColocationRequest): void;
  requeueForScan(request: ColocationRequest): void;
}

/** The shard keys that go from one bucket to another. */
interface Route {
  readonly from: Bucket;
  readonly to: Bucket;
  readonly groups: Group[];
  readonly requests: Set<ColocationRequest>;
}

/** Serves a set of queued requests together, with as few batches as their buckets allow. */
export class ColocationRound {
  /** The requests that are neither settled nor requeued, each with its shard keys by bucket. */
  private readonly open = new Map<ColocationRequest, Map<Bucket, string[]>>();
  /** The requests whose keys are being moved now. */
  private moving: ReadonlySet<ColocationRequest> | undefined;

  constructor(
    requests: readonly ColocationRequest[],
    private readonly parts: RoundParts,
  ) {
    for (const request of requests) this.open.set(request, new Map());
  }

  /** Moves the keys. After a failure, calling this again serves the remaining requests. */
  async run(): Promise<void> {
    const { mover, scans } = this.parts;
    this.moving = undefined;
    const reading = await this.locate();
    const byBucket = new Map<Bucket, Set<string>>();
    for (const [bucket, shardKeys] of [...this.open.values()].flatMap((sides) => [...sides]))
      byBucket.set(bucket, new Set([...(byBucket.get(bucket) ?? []), ...shardKeys]));
    if (byBucket.size === 0) return;
    await mover.connections.connect(...byBucket.keys());

    const mayBeGroup = (shardKey: string): boolean => !reading.isComplete || reading.groups.has(shardKey);
    const indexes = new Map<Bucket, GroupIndex>();
    const indexOf = (bucket: Bucket, shardKeys: readonly string[]): KeyIndex =>
      indexes.get(bucket) ?? new UngroupedIndex(mover.deployment, bucket, shardKeys);
    try {
      const sizes = new Map<string, Group>();
      const measure = async (bucket: Bucket, all: Set<string>): Promise<void> => {
        if (scans && [...all].some(mayBeGroup)) indexes.set(bucket, mover.newIndex(bucket, all));
        await indexes.get(bucket)?.build();
        const shardKeys = [...all].filter((shardKey) => scans || !mayBeGroup(shardKey));
        const index = indexOf(bucket, shardKeys);
        for (const group of await mover.measure(index, shardKeys))
          sizes.set(
            group.shardKey,
            index.hasUnknownNames(group.shardKey) ? { ...group, bytes: this.parts.maxBytes + 1 } : group,
          );
      };
      await Promise.all([...byBucket].map(([bucket, shardKeys]) => measure(bucket, shardKeys)));

      const routes = this.plan(sizes, reading.isScanning);
      for (const [i, route] of routes.entries()) {
        this.moving = route.requests;
        for (const batch of batchesOf(route.groups, Number.POSITIVE_INFINITY)) {
          const shardKeys = shardKeysOf(batch);
          const { clashes } = await mover.move(indexOf(route.from, shardKeys), shardKeys, route.to);
          for (const clash of clashes) this.onClash(route, clash);
        }
        const isDone = (request: ColocationRequest): boolean =>
          !routes.slice(i + 1).some((it) => it.requests.has(request));
        for (const request of [...route.requests].filter(isDone)) {
          if (!this.open.delete(request)) continue;
          this.parts.onMoved(request.keys);
          request.resolve(true);
        }
      }
    } finally {
      for (const index of indexes.values()) index.close();
    }
  }

  /** Rejects the requests that the problem concerns, and requeues the others for a later round. */
  fail(problem: Error | undefined): void {
    for (const request of this.open.keys()) {
      if (problem !== undefined && (this.moving?.has(request) ?? true)) request.reject(problem);
      else this.parts.requeue(request);
    }
  }

  /** Reads the current locations, and settles or requeues the requests that this round will not serve. */
  private async locate(): Promise<GroupReading> {
    const { mover, scans, rights, requeue, requeueForScan } = this.parts;
    const { registry, shardKeys } = mover.deployment;
    const names = new Map(
      [...this.open.keys()].map((request) => [
        request,
        new Set(request.keys.map((key) => shardKeys.nameOf(key))),
      ]),
    );
    const reading = await readGroups(
      mover.deployment,
      [...new Set([...names.values()].flatMap((it) => [...it]))],
      true,
    );
    const homeOf = (shardKey: string): Bucket | undefined => {
      const name = reading.locations.get(shardKey);
      return name === undefined ? undefined : registry.bucket(name);
    };

    for (const [request, own] of names) {
      const sides = groupBy([...own].filter(homeOf), (shardKey) => homeOf(shardKey) as Bucket);
      const down = [...sides.keys()].find(({ available }) => !available);
      this.open.delete(request);
      if (sides.size < 2) request.resolve(true);
      else if (down !== undefined) down.whenAvailable().then(() => requeue(request), request.reject);
      else if (!(await rights.allow(sides.keys()))) request.resolve(false);
      else if (!scans && !reading.isComplete) requeueForScan(request);
      else this.open.set(request, sides);
    }
    return reading;
  }

  private plan(sizes: ReadonlyMap<string, Group>, isScanning: boolean): Route[] {
    const { mover, maxBytes, timesMoved, requeue, requeueForScan } = this.parts;
    const { registry } = mover.deployment;
    const open = registry.buckets.filter((bucket) => !registry.isClosed(bucket));
    // The clock breaks ties, so that all proxies move keys in the same direction.
    const tiesGoTo = Math.floor(Date.now() / 1000) % 2 === 0 ? 'first' : 'last';
    const routes = new Map<string, Route>();
    /** Where each shard key will be after this round, whether it moves or stays. */
    const planned = new Map<string, Bucket>();

    for (const [request, byBucket] of this.open) {
      const all = [...byBucket.values()].flat();
      const decided = all.flatMap((shardKey) => planned.get(shardKey) ?? []);
      const sides = [...byBucket].map(([bucket, shardKeys]) => this.sideOf(bucket, shardKeys, sizes));
      const choice = chooseTarget(sides, {
        open,
        maxBytes,
        preferred: request.preferred,
        isScanning,
        tiesGoTo,
      });
      if (typeof choice === 'string' || decided.some((bucket) => bucket !== choice.to)) {
        this.open.delete(request);
        if (choice === 'measure') requeueForScan(request);
        else if (choice === 'too large')
          request.reject(open.length === 0 ? registry.noBucket : tooLarge(byBucket, maxBytes));
        else if (choice === 'pinned') request.reject(pinned(byBucket, mover.deployment.state.doubts));
        else requeue(request);
        continue;
      }
      const { to } = choice;
      for (const [from, shardKeys] of byBucket) {
        if (from === to) continue;
        const route = routes.get(`${from.id} ${to.id}`) ?? { from, to, groups: [], requests: new Set() };
        routes.set(`${from.id} ${to.id}`, route);
        route.requests.add(request);
        for (const shardKey of shardKeys.filter((it) => !planned.has(it))) {
          route.groups.push(sizes.get(shardKey) as Group);
          timesMoved.set(shardKey, (timesMoved.get(shardKey) ?? 0) + 1);
        }
      }
      for (const shardKey of all) planned.set(shardKey, to);
    }
    return [...routes.values()];
  }

  private sideOf(
    place: Bucket,
    shardKeys: readonly string[],
    sizes: ReadonlyMap<string, Group>,
  ): Side<Bucket> {
    const { timesMoved, mover, inUse } = this.parts;
    let [bytes, penaltyKb] = [0, IN_USE_PENALTY_KB * inUse(shardKeys).length];
    for (const shardKey of shardKeys) {
      bytes += sizes.get(shardKey)?.bytes ?? Number.NaN;
      penaltyKb += Math.min(timesMoved.get(shardKey) ?? 0, MAX_MOVED_PENALTY_KB);
    }
    const isPinned = shardKeys.some((shardKey) =>
      mover.deployment.state.doubts.isPinned(place.name, shardKey),
    );
    return { place, bytes: Number.isNaN(bytes) ? undefined : bytes, penaltyKb, isPinned };
  }

  /**
   * Handles a key that the target already has. Its requests are requeued after a repair, or rejected if they
   * clash too often.
   */
  private onClash({ from, requests }: Route, key: string): void {
    const { mover, repair, requeue } = this.parts;
    const shardKey = mover.deployment.shardKeys.ofText(key);
    for (const request of requests) {
      if (!this.open.get(request)?.get(from)?.includes(shardKey)) continue;
      this.open.delete(request);
      if (++request.clashes < MAX_CLASHES) repair([key]).then(() => requeue(request), request.reject);
      else request.reject(new Error(`${quote(bytesOf(key))} is in two buckets; "keyferry adopt" mends that`));
    }
  }
}

type Sides = ReadonlyMap<Bucket, readonly string[]>;

function crossSlot(sides: Sides, consequence: string): ReplyError {
  const named = [...sides].map(
    ([{ name }, [shardKey = '']]) => `${quote(bytesOf(shardKey))} is in ${quote(name)}`,
  );
  return new ReplyError(
    `CROSSSLOT Keys in request are in different buckets (${named.join(', ')}), and bringing them together would ${consequence}`,
  );
}

const tooLarge = (sides: Sides, maxBytes: number): ReplyError =>
  crossSlot(
    sides,
    `move more than cross-bucket-limit, ${maxBytes} bytes. Give keys that are used together one {shardkey}`,
  );

function pinned(sides: Sides, doubts: Doubts): ReplyError {
  const [record] = [...sides].flatMap(([{ name }, shardKeys]) =>
    shardKeys.flatMap((it) => doubts.pinOf(name, it) ?? []),
  );
  const { remedy } = describeRecord(record as ScriptRecord);
  return crossSlot(sides, `part a script from keys that it does not declare. ${remedy}`);
}
