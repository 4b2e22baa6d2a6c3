import type { Redirection } from '../../backend/redirection.js';
import { atMost } from '../../common/wait.js';
import { ReplyError } from '../../resp/encode.js';
import type { Bucket } from '../../topology/bucket.js';
import type { Cluster } from '../../topology/cluster.js';
import { SLOTS } from '../../topology/cluster-nodes.js';
import { MoveListeners, type OnMove } from '../move-listeners.js';
import type { Home, Homes, Intent, KeyRanges, MoveGuard, Redirects, Route, Router } from '../router.js';
import { ShardKeyFinder } from '../shard-key.js';
import { hashSlot } from './hash-slot.js';

/** A command uses the old slot map if reading the new map takes longer than this. */
const REFRESH_MS = 500;
/** How long `resharding` stays true after the last sign of it, because the map may be read between two slot moves. */
const RESHARDING_MS = 2000;

/** A hash slot and the bucket that serves it. */
class Slot implements Home {
  constructor(
    readonly hashSlot: number,
    public bucket: Bucket,
  ) {}

  get name(): string {
    return `slot ${this.hashSlot}`;
  }
}

/**
 * The router of cluster mode, which finds keys by hash slot. The cluster moves keys itself and redirects outdated
 * requests, so this router never delays a command, and calls move listeners only after a slot has moved.
 */
export class SlotRouter implements Router, Redirects, MoveGuard {
  readonly sharded = true;
  lastChosen = 0;
  readonly colocate = undefined;
  readonly redirects: Redirects = this;
  readonly moves: MoveGuard = this;
  readonly noBucket: Error = new ReplyError('CLUSTERDOWN no node of the cluster has slots');
  /** The buckets, in the order of their first hash slots. */
  buckets: readonly Bucket[] = [];
  reshardVersion: number | undefined;
  version = 0;
  resharding = false;

  private reshardingSeenAt = Number.NEGATIVE_INFINITY;
  private slots: Slot[] = [];
  private readonly numbers: number[] = [];
  private readonly shardKeys = new ShardKeyFinder('cluster', '{}');
  private readonly moveListeners = new MoveListeners<number>();
  private readonly listeners = new Set<() => void>();

  /** `onBucket` is called for each bucket, possibly more than once. */
  constructor(
    private readonly cluster: Cluster,
    readonly timeoutMs: number,
    private readonly onBucket: (bucket: Bucket) => void,
  ) {
    cluster.onChange = () => this.readMap();
  }

  get roster(): readonly Bucket[] {
    return this.buckets;
  }

  get standbyServer(): Bucket {
    return this.slots[0]?.bucket ?? this.cluster.unavailableBucket;
  }

  async start(): Promise<void> {
    await this.cluster.start();
    if (this.buckets.length === 0) throw this.noBucket;
    await Promise.any(this.buckets.map((bucket) => bucket.whenAvailable()));
  }

  find(buffer: Buffer, start: number, end: number): Home {
    const { shardKeys } = this;
    shardKeys.find(buffer, start, end);
    return this.slots[hashSlot(buffer, shardKeys.start, shardKeys.end)] as Slot;
  }

  /** Reads the `Slot` objects in a separate loop, so that the CPU's cache misses overlap. */
  findAll({ count, buffer, starts, ends, homes }: KeyRanges): void {
    const { shardKeys, numbers, slots } = this;
    for (let i = 0; i < count; i++) {
      shardKeys.find(buffer, starts[i] as number, ends[i] as number);
      numbers[i] = hashSlot(buffer, shardKeys.start, shardKeys.end);
    }
    for (let i = 0; i < count; i++) {
      const slot = slots[numbers[i] as number] as Slot;
      // This assigns the same number again. The read loads the `Slot` object into the CPU cache.
      numbers[i] = slot.hashSlot;
      homes[i] = slot;
    }
  }

  locate(keys: readonly Buffer[], _intent: Intent, done: (result: Homes) => void): void {
    done(keys.map((key) => this.find(key, 0, key.length)));
  }

  shardKey(key: Buffer): Buffer {
    return this.shardKeys.of(key);
  }

  async refresh(): Promise<void> {
    await atMost(REFRESH_MS, this.cluster.refresh());
  }

  async follow(home: Home, { kind, host = '', port = 0 }: Redirection): Promise<Route> {
    if (kind !== 'MOVED') this.markResharding();
    if (kind === 'TRYAGAIN') return { bucket: home.bucket, asking: false };
    if (this.cluster.bucketAt(host, port) === undefined) await this.refresh();
    const bucket = this.cluster.bucketAt(host, port);
    if (bucket === undefined) return { bucket: home.bucket, asking: false };
    if (kind === 'MOVED' && home.bucket !== bucket) {
      this.assign([[home as Slot, bucket]]);
      void this.refresh();
    }
    return { bucket, asking: kind === 'ASK' };
  }

  movedSince(): boolean {
    return false;
  }

  beforeMove(keys: readonly Buffer[], onMove: OnMove): () => void {
    return this.moveListeners.add(
      keys.map((key) => this.find(key, 0, key.length).hashSlot),
      onMove,
    );
  }

  async blockMoves(): Promise<() => void> {
    return () => {};
  }

  onBuckets(listener: () => void): () => void {
    this.listeners.add(listener);
    return () => this.listeners.delete(listener);
  }

  close(): void {}

  private readMap(): void {
    const { owners, active, migrating, keysToMigrate } = this.cluster;
    const buckets = [...new Set([...owners, ...active])].filter((bucket) => bucket !== undefined);
    const [first] = buckets;
    if (first === undefined) return;
    if (this.slots.length === 0)
      this.slots = Array.from({ length: SLOTS }, (_, slot) => new Slot(slot, owners[slot] ?? first));

    // A slot with no owner can go to any node, which will redirect the command or say that the slot is not served.
    const ownerOf = ({ hashSlot, bucket }: Slot): Bucket =>
      owners[hashSlot] ?? (bucket.gone ? first : bucket);
    this.assign(
      this.slots.filter((slot) => ownerOf(slot) !== slot.bucket).map((slot) => [slot, ownerOf(slot)]),
    );
    const places = new Map(buckets.map((bucket, place) => [bucket, place]));
    const layout = this.slots.reduce(
      (hash, { bucket }) => (hash * 31 + (places.get(bucket) ?? 0)) % 1_000_003,
      0,
    );
    // Including the key count, and not only a "migrating" flag, lets a scan finish when a slot stays half moved.
    this.reshardVersion = Number.isNaN(keysToMigrate) ? undefined : layout + keysToMigrate;
    if (migrating) this.markResharding();
    this.resharding = performance.now() - this.reshardingSeenAt < RESHARDING_MS;

    if (buckets.length === this.buckets.length && buckets.every((bucket, i) => bucket === this.buckets[i]))
      return;
    this.buckets = buckets;
    for (const bucket of buckets) this.onBucket(bucket);
    for (const listener of [...this.listeners]) listener();
  }

  private markResharding(): void {
    this.reshardingSeenAt = performance.now();
    this.resharding = true;
  }

  private assign(changes: readonly (readonly [Slot, Bucket])[]): void {
    if (changes.length === 0) return;
    for (const [slot, bucket] of changes) slot.bucket = bucket;
    this.version++;
    this.markResharding();
    void this.moveListeners.notify(changes.map(([slot]) => slot.hashSlot));
  }
}
