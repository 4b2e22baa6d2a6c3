import { ReplyError } from '../../resp/encode.js';
import { MoveListeners, type OnMove } from '../move-listeners.js';
import type { MoveGuard } from '../router.js';
import type { ShardKeyFinder } from '../shard-key.js';

/** How many move batches are remembered. A location that predates them all is looked up again. */
const MAX_RECENT_BATCHES = 64;

const NONE: ReadonlySet<string> = new Set();

/**
 * Tracks the shard keys that this proxy must not use because they are being moved, and the code that must be
 * told before they move. A mover moves shard keys in batches, one batch at a time. For each batch,
 * `MoveParticipant` calls `lock`, `release` and `end`. Shard keys are latin1 strings here.
 */
export class MoveLocks implements MoveGuard {
  version = 0;
  /** `forget` drops the cached locations of shard keys (undefined means all). `released` is called on unlocking. */
  listener = { forget: (_names: Iterable<string> | undefined): void => {}, released: (): void => {} };

  private locked: ReadonlySet<string> | 'all' = NONE;
  private lockedAt = 0;
  /** The shard keys of the latest batches, newest last. Each batch raised `version` by one. */
  private recent: ReadonlySet<string>[] = [];
  private readonly moveListeners = new MoveListeners<string>();
  /** A batch is in progress or being cleaned up, so some key may be in two buckets. */
  private busy = false;
  private readonly waitingBlockers = new Set<() => void>();
  private readonly moveBlockers = new Map<Promise<void>, () => void>();
  /** Goes up with each `lock` and `release`, so that a `lock` that waited can tell that it is obsolete. */
  private sequence = 0;

  constructor(
    private readonly shardKeys: ShardKeyFinder,
    private readonly waitMs: number,
  ) {}

  get hasLocks(): boolean {
    return this.locked === 'all' || this.locked.size > 0;
  }

  isLocked(name: string): boolean {
    return this.locked === 'all' || this.locked.has(name);
  }

  /** Whether shard keys have been locked for about this long. */
  isOlderThan(ms: number): boolean {
    return this.hasLocks && performance.now() - this.lockedAt >= 0.9 * ms;
  }

  /** Returns the shard keys that a blocked command, a WATCH or a tracking client relies on. */
  inUse(names: Iterable<string>): string[] {
    return [...names].filter((name) => this.moveListeners.has(name));
  }

  /** Whether the key is in the current batch, so that a bucket may have an old copy of it. */
  isMoving(key: Buffer): boolean {
    return this.busy && (this.recent.at(-1)?.has(this.shardKeys.nameOf(key)) ?? true);
  }

  movedSince(version: number, keys: readonly Buffer[]): boolean {
    return (
      version !== this.version &&
      this.namesMovedSince(
        version,
        keys.map((key) => this.shardKeys.nameOf(key)),
      )
    );
  }

  /** Whether the batches since `version` are no longer all recorded, so that any shard key may have moved. */
  hasForgottenSince(version: number): boolean {
    return this.version - version > this.recent.length;
  }

  /** Whether a batch that began after `version` has any of these shard keys. */
  namesMovedSince(version: number, names: readonly string[]): boolean {
    const missed = this.version - version;
    if (missed === 0) return false;
    return (
      this.hasForgottenSince(version) ||
      this.recent.slice(-missed).some((batch) => names.some((name) => batch.has(name)))
    );
  }

  beforeMove(keys: readonly Buffer[], onMove: OnMove): () => void {
    return this.moveListeners.add(
      keys.map((key) => this.shardKeys.nameOf(key)),
      onMove,
    );
  }

  blockMoves(onBroken: () => void): Promise<() => void> {
    if (!this.busy) return Promise.resolve(this.addMoveBlocker(onBroken));
    return new Promise((resolve, reject) => {
      const admit = (): void => {
        clearTimeout(timer);
        resolve(this.addMoveBlocker(onBroken));
      };
      const timer = setTimeout(() => {
        this.waitingBlockers.delete(admit);
        reject(new ReplyError('TRYAGAIN keys are being moved, and the move has not ended in time'));
      }, this.waitMs);
      this.waitingBlockers.add(admit);
    });
  }

  /**
   * Locks the shard keys of a new batch, and resolves when the commands that were using them have finished.
   * `underWay` means that the batch started without waiting for this proxy, so `blockMoves` cannot delay it.
   */
  async lock(names: ReadonlySet<string> | 'all', underWay: boolean): Promise<void> {
    const sequence = ++this.sequence;
    this.busy = true;
    // Wait for `blockMoves` callers before locking. They may still look up keys, and would deadlock on the locks.
    if (!underWay && this.moveBlockers.size > 0) await Promise.all(this.moveBlockers.keys());
    if (sequence !== this.sequence) return;

    this.locked = names;
    this.lockedAt = performance.now();
    if (names === 'all') {
      this.forgetLocations();
      await this.moveListeners.notify(this.moveListeners.names);
      return;
    }
    this.version++;
    this.recent = [...this.recent.slice(1 - MAX_RECENT_BATCHES), names];
    this.listener.forget(names);
    await this.moveListeners.notify(names);
  }

  /** Unlocks the shard keys once their locations are switched or the batch undone. Old copies may remain. */
  release(): void {
    this.sequence++;
    this.busy = true;
    if (this.locked === NONE) return;
    this.locked = NONE;
    this.listener.released();
  }

  /** Ends the batch. Each key is in one bucket again, so `blockMoves` callers may proceed. */
  end(): void {
    this.release();
    this.busy = false;
    for (const admit of this.waitingBlockers) admit();
    this.waitingBlockers.clear();
  }

  /** Drops every cached location, without calling the move listeners. */
  forgetLocations(): void {
    this.version++;
    this.recent = [];
    this.listener.forget(undefined);
  }

  /**
   * Drops every cached location and calls all listeners, because keys may have moved without this proxy's knowledge.
   */
  forgetAll(): void {
    this.forgetLocations();
    for (const onBroken of this.moveBlockers.values()) onBroken();
    void this.moveListeners.notify(this.moveListeners.names);
  }

  private addMoveBlocker(onBroken: () => void): () => void {
    let done!: () => void;
    const user = new Promise<void>((resolve) => {
      done = resolve;
    });
    this.moveBlockers.set(user, onBroken);
    return () => {
      this.moveBlockers.delete(user);
      done();
    };
  }
}
