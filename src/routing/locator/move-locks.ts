import { ReplyError } from '../../resp/encode.js';
import { MoveListeners, type OnMove } from '../move-listeners.js';
import type { MoveGuard } from '../router.js';
import type { ShardKeyFinder } from '../shard-key.js';

/** Batches whose shard keys are remembered. A location older than these is simply looked up again. */
const REMEMBERED = 64;

const NONE: ReadonlySet<string> = new Set();

/**
 * What this proxy must not touch while keys move, and who must be told before they do.
 * Shard keys are strings here, with one character for each byte.
 */
export class MoveLocks implements MoveGuard {
  version = 0;
  /** Told when shard keys can no longer be trusted (undefined means all of them), and when held ones are free. */
  listener = { forget: (_names: Iterable<string> | undefined): void => {}, released: (): void => {} };

  private held: ReadonlySet<string> | 'all' = NONE;
  private heldAt = 0;
  /** The shard keys of the last batches, newest last. Each began one version. */
  private recent: ReadonlySet<string>[] = [];
  private readonly watchers = new MoveListeners<string>();
  /** A batch is open or being cleaned up after, so some key may be in two buckets. */
  private busy = false;
  private readonly waitingBlockers = new Set<() => void>();
  private readonly moveBlockers = new Map<Promise<void>, () => void>();
  private turn = 0;

  constructor(
    private readonly shardKeys: ShardKeyFinder,
    private readonly waitMs: number,
  ) {}

  get isHolding(): boolean {
    return this.held === 'all' || this.held.size > 0;
  }

  isHeld(name: string): boolean {
    return this.held === 'all' || this.held.has(name);
  }

  /** Whether keys have been held for about this long. */
  isOlderThan(ms: number): boolean {
    return this.isHolding && performance.now() - this.heldAt >= 0.9 * ms;
  }

  /** Those of the shard keys that a blocked command, a WATCH or a tracking client is relying on. */
  inUse(names: Iterable<string>): string[] {
    return [...names].filter((name) => this.watchers.has(name));
  }

  /** Whether the key is in the open batch, so that a bucket may have an old copy of it. */
  isMoving(key: Buffer): boolean {
    return this.busy && (this.recent.at(-1)?.has(this.shardKeys.nameOf(key)) ?? true);
  }

  movedSince(version: number, keys: readonly Buffer[]): boolean {
    return (
      version !== this.version &&
      this.touched(
        version,
        keys.map((key) => this.shardKeys.nameOf(key)),
      )
    );
  }

  /** Whether a batch that began after `version` has any of these shard keys. */
  touched(version: number, names: readonly string[]): boolean {
    const missed = this.version - version;
    if (missed === 0) return false;
    return (
      missed > this.recent.length ||
      this.recent.slice(-missed).some((batch) => names.some((name) => batch.has(name)))
    );
  }

  beforeMove(keys: readonly Buffer[], onMove: OnMove): () => void {
    return this.watchers.add(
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
   * Holds the shard keys of a new batch, and resolves when those who were using them have stopped.
   * `underWay` is for a batch that did not wait for this proxy, and so cannot be kept waiting.
   */
  async hold(names: ReadonlySet<string> | 'all', underWay: boolean): Promise<void> {
    const turn = ++this.turn;
    this.busy = true;
    // These may still have keys to look up, and would wait for the batch that waits for them.
    if (!underWay && this.moveBlockers.size > 0) await Promise.all(this.moveBlockers.keys());
    if (turn !== this.turn) return;

    this.held = names;
    this.heldAt = performance.now();
    if (names === 'all') {
      this.forgetLocations();
      await this.watchers.tell(this.watchers.names);
      return;
    }
    this.version++;
    this.recent = [...this.recent.slice(1 - REMEMBERED), names];
    this.listener.forget(names);
    await this.watchers.tell(names);
  }

  /** The batch has been switched or undone. Its old copies may still be there. */
  release(): void {
    this.turn++;
    this.busy = true;
    if (this.held === NONE) return;
    this.held = NONE;
    this.listener.released();
  }

  /** The batch is over, and each key is in one bucket again. */
  end(): void {
    this.release();
    this.busy = false;
    for (const admit of this.waitingBlockers) admit();
    this.waitingBlockers.clear();
  }

  /** Makes every location be looked up again. Those who are waiting at one are not disturbed. */
  forgetLocations(): void {
    this.version++;
    this.recent = [];
    this.listener.forget(undefined);
  }

  /** Keys may have moved without this proxy. */
  forgetAll(): void {
    this.forgetLocations();
    for (const onBroken of this.moveBlockers.values()) onBroken();
    void this.watchers.tell(this.watchers.names);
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
