import { BackendClient } from '../backend/backend-client.js';
import { REPEATABLE } from '../backend/call.js';
import { loginOf } from '../backend/connection-settings.js';
import { bytesOf } from '../common/bytes.js';
import { chunksOf } from '../common/collections.js';
import { escapeGlob } from '../common/glob.js';
import { infoField } from '../common/info.js';
import { quote } from '../common/quote.js';
import { PUSH } from '../resp/bytes.js';
import { request } from '../resp/encode.js';
import { elementsOf, isError, isNil, textOf } from '../resp/frames.js';
import type { Bucket } from '../topology/bucket.js';
import type { MoverConnections } from './connections.js';
import { ADD_GROUPS } from './move-scripts.js';
import { pack } from './packing.js';
import { scanNames } from './scan.js';

/** Shard keys are spread over this many hashes, so that a large bucket can be indexed a range at a time. */
export const HASH_COUNT = 2 ** 16;
/** The default limit on the key names in an index that covers a range of hashes. */
export const MAX_INDEX_NAMES = 250_000;
const SCAN_COUNT = 2000;
const PING = request(['PING']);

export interface HashRange {
  readonly low: number;
  /** The first hash that is not covered. */
  high: number;
}

function hashOf(name: string): number {
  let hash = 0x811c9dc5;
  for (let i = 0; i < name.length; i++) hash = Math.imul(hash ^ name.charCodeAt(i), 0x01000193);
  return (hash >>> 16) ^ (hash & 0xffff);
}

/** Knows the names of the keys that some shard keys have in one bucket. */
export interface KeyIndex {
  readonly bucket: Bucket;
  /** Returns every known name that a key with this shard key may have. */
  namesOf(shardKey: string): string[];
  /** Returns whether the shard key has, or may have, more keys than `namesOf` lists. */
  hasUnknownNames(shardKey: string): boolean;
  /**
   * Resolves when the index knows every key written before this call, and throws if it cannot. The mover
   * calls this while the keys are held.
   */
  catchUp(): Promise<void>;
}

/**
 * Records which keys of a bucket share each shard key. That takes a scan, which is done before any key is
 * held, and CLIENT TRACKING reports the keys written from then on. A hold therefore does not get longer as
 * the bucket grows. A key that is its own shard key needs no entry.
 */
export class GroupIndex implements KeyIndex {
  private readonly tooLarge = new Set<string>();
  private readonly groups = new Map<string, Set<string>>();
  private readonly backend: BackendClient;
  private size = 0;
  private scanned = false;
  private problem: string | undefined;

  /**
   * `scope` is either a set of shard keys, each of which may have up to `capacity` keys, or a range of
   * hashes. A range is narrowed while it has more than `capacity` keys in total.
   */
  constructor(
    private readonly connections: MoverConnections,
    readonly bucket: Bucket,
    private readonly scope: ReadonlySet<string> | HashRange,
    private readonly capacity = 'has' in scope ? Number.POSITIVE_INFINITY : MAX_INDEX_NAMES,
  ) {
    const { credentials, tls } = connections.deployment.access;
    this.backend = new BackendClient(
      bucket,
      { login: loginOf(credentials), protocol: 3, db: 0 },
      { tls, clientName: 'keyferry-index' },
    );
    this.backend.setConnectionState({
      pushFilter: (frame) => this.onPush(frame),
      // Subscribing applies the pub/sub output buffer limit, so a frozen mover cannot fill Redis's memory.
      restore: () => [
        request(['CLIENT', 'TRACKING', 'ON', 'BCAST']),
        request(['SUBSCRIBE', '__redis__:invalidate']),
      ],
      lost: () => {
        this.problem ??= 'its connection was lost';
      },
      denied: () => {},
    });
  }

  covers(shardKey: string): boolean {
    if ('has' in this.scope) return this.scope.has(shardKey);
    const hash = hashOf(shardKey);
    return hash >= this.scope.low && hash < this.scope.high;
  }

  namesOf(shardKey: string): string[] {
    const others = [...(this.groups.get(shardKey) ?? [])];
    return this.shardKeyOf(shardKey) === shardKey ? [shardKey, ...others] : others;
  }

  hasUnknownNames(shardKey: string): boolean {
    return this.tooLarge.has(shardKey);
  }

  /** Scans the bucket. `afterPage` receives the number of keys examined, and may wait in order to slow the scan. */
  async build(afterPage?: (keys: number) => Promise<void>): Promise<void> {
    await this.catchUp();
    const patterns = await this.patterns();
    await this.connections.run(this.bucket, async (redis) => {
      // SWAPDB could move keys into a database that is already scanned, and tracking does not report it.
      const swaps = async (): Promise<unknown> =>
        infoField(await redis.info('commandstats'), 'cmdstat_swapdb');
      const before = await swaps();
      for (const pattern of patterns) {
        for await (const { names } of scanNames(redis, bytesOf(pattern), SCAN_COUNT)) {
          for (const name of names) this.add(name);
          await afterPage?.(SCAN_COUNT);
        }
      }
      if ((await swaps()) !== before) this.problem ??= 'databases were swapped';
    });
    this.scanned = true;
    // A running repair would fail to record a group that moves to a bucket which the repair has already scanned.
    if (
      this.connections.deployment.state.current !== undefined &&
      !this.connections.deployment.state.doubts.groupsAreKnown
    ) {
      for (const piece of chunksOf([...this.groups.keys()], SCAN_COUNT))
        await this.connections.runScript(ADD_GROUPS, pack(piece));
    }
  }

  async catchUp(): Promise<void> {
    // Redis sends invalidations at the end of an event-loop iteration. They may follow the first reply, but
    // they precede the second.
    for (let round = 0; round < 2; round++) {
      const reply = (await this.backend.ask(PING, REPEATABLE)).replyBytes();
      if (isError(reply)) this.problem ??= textOf(reply);
    }
    if (this.problem !== undefined)
      throw new Error(`cannot follow the keys of ${quote(this.bucket.name)}: ${this.problem}`);
  }

  close(): void {
    this.backend.close();
  }

  /** Returns SCAN patterns that find every key in the scope. Redis must already be reporting new keys. */
  private async patterns(): Promise<string[]> {
    const { scope } = this;
    const { shardKeys, locator } = this.connections.deployment;
    const [open, close] = shardKeys.delimiters;
    const only = 'has' in scope && scope.size === 1 ? `${[...scope][0]}${close}` : '';
    let rules = shardKeys.prefixes;
    if ('has' in scope) {
      rules = rules.filter((rule) => [...scope].some((shardKey) => rule.matches(shardKey)));
    } else {
      const homes = await locator.read(rules.map(({ text }) => text));
      rules = rules.filter(({ head, text }, i) => head !== text || homes[i] === this.bucket.name);
    }
    return rules.length > 1 ? ['*'] : [`*${escapeGlob(open + only)}*`, ...rules.map(({ glob }) => glob)];
  }

  private onPush(frame: Buffer): boolean {
    if (frame[0] !== PUSH) return false;
    const [kind, names] = elementsOf(frame) as [Buffer, Buffer];
    if (textOf(kind) === 'subscribe') return false;
    const { delimiters, prefixes } = this.connections.deployment.shardKeys;
    if (
      textOf(kind) === 'invalidate' &&
      !isNil(names) &&
      (names.includes(delimiters[0] as string) ||
        prefixes.some(({ head }) => names.includes(head, 0, 'latin1'))) &&
      this.problem === undefined
    ) {
      for (const name of elementsOf(names)) this.add(textOf(name));
    }
    return true;
  }

  private add(name: string): void {
    const shardKey = this.shardKeyOf(name);
    if (shardKey === name || this.tooLarge.has(shardKey) || !this.covers(shardKey)) return;
    const group = this.groups.get(shardKey) ?? new Set();
    if (group.has(name)) return;
    this.groups.set(shardKey, group.add(name));
    this.size++;

    const { scope } = this;
    if ('has' in scope && group.size > this.capacity) {
      this.tooLarge.add(shardKey);
      this.groups.set(shardKey, new Set());
    }
    if ('has' in scope || scope.high - scope.low === 1) return;
    if (!this.scanned && this.size > this.capacity) this.narrow(scope);
    else if (this.size > 2 * this.capacity) this.problem ??= 'too many have been created meanwhile';
  }

  private narrow(range: HashRange): void {
    range.high = Math.ceil((range.low + range.high) / 2);
    for (const [shardKey, group] of this.groups) {
      if (this.covers(shardKey)) continue;
      this.groups.delete(shardKey);
      this.size -= group.size;
    }
  }

  private shardKeyOf(name: string): string {
    return this.connections.deployment.shardKeys.ofText(name);
  }
}
