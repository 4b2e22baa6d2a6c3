import { setTimeout as sleep } from 'node:timers/promises';
import { Call } from '../backend/call.js';
import { messageOf } from '../common/errors.js';
import { withoutArguments } from '../common/passwords.js';
import { quote } from '../common/quote.js';
import { coalesced } from '../common/wait.js';
import type { ProxyContext } from '../handlers/context.js';
import { request } from '../resp/encode.js';
import { framesOf, isError, textOf } from '../resp/frames.js';
import { DispatchQueue } from '../session/dispatch-queue.js';
import type { Bucket } from '../topology/bucket.js';
import { type BacklogEntry, hasExpired, NEVER } from './entry.js';
import type { KeyAccess, MemoryCache } from './memory-cache.js';
import type { Outage } from './outage.js';
import type { OwnConnections } from './own-connections.js';
import type { ReplayLease } from './replay-lease.js';
import type { Store, StoredEntry } from './store.js';
import type { Trackers } from './trackers.js';

const BATCH_ENTRIES = 2000;
const BATCH_BYTES = 4 * 1024 * 1024;
/** The pause between batches, in which another worker that has a client waiting can take the lease. */
const LEASE_GAP_MS = 5;
const WARNING_INTERVAL_MS = 10_000;
/** How long a replay counts as stuck. This is longer than BackgroundTasks waits between passes. */
const STUCK_MS = 2000;

/** The ids of the entries that a batch failed to write to Redis. */
type FailedIds = ReadonlySet<string>;

export interface ReplayerParts {
  readonly context: ProxyContext;
  readonly outage: Outage;
  readonly store: Store;
  readonly memory: MemoryCache;
  readonly trackers: Trackers;
  readonly ownConnections: OwnConnections;
  /** Undefined when no other process uses the store. */
  readonly lease: ReplayLease | undefined;
  /** Frees some space on the disk. */
  freeDiskSpace(): void;
}

/**
 * Returns the commands that repeat the client's write, and no more. `wasAbsent` means that the bucket did not
 * have the key when the write was accepted, so any value that it has now must stay.
 */
function requestsFor(entry: BacklogEntry, wasAbsent: boolean, now: number): Buffer[] {
  const { key, value, expiresAt } = entry;
  // Redis may still hold an older value of a key that has expired here.
  if (value === undefined || hasExpired(entry, now)) return [request([wasAbsent ? 'PTTL' : 'DEL', key])];
  const ttl = String(expiresAt - now);
  const set = ['SET', key, value, ...(expiresAt === NEVER ? [] : ['PX', ttl])];
  if (!entry.expiryOnly) return [request(wasAbsent ? [...set, 'NX'] : set)];
  const expire = request(expiresAt === NEVER ? ['PERSIST', key] : ['PEXPIRE', key, ttl]);
  return now < entry.restoreFrom ? [expire] : [expire, request([...set, 'NX'])];
}

/**
 * Writes the backlog to Redis one batch at a time, and removes the entries that Redis has accepted. A batch
 * never rejects: it resolves with the ids that failed.
 */
export class Replayer {
  replayed = 0;
  /** Makes one pass through the store. Entries whose bucket is still unreachable stay. */
  readonly replayAll: () => Promise<void> = coalesced(() => this.replayPass());

  private last: Promise<unknown> = Promise.resolve();
  /** The ids that clients are waiting for, and the batch that will replay them. */
  private priorityBatch: { readonly ids: Set<string>; readonly done: Promise<FailedIds> } | undefined;
  private warnedAt = Number.NEGATIVE_INFINITY;
  private stuckAt = Number.NEGATIVE_INFINITY;
  private closed = false;

  constructor(private readonly parts: ReplayerParts) {}

  /** Whether a recent pass left entries behind although every server was up. Another pass would fail too. */
  get isStuck(): boolean {
    return performance.now() - this.stuckAt < STUCK_MS;
  }

  /** Replays these entries ahead of the rest of the backlog. */
  async replay(ids: readonly string[]): Promise<FailedIds> {
    if (ids.length === 0) return new Set();
    const { store } = this.parts;
    if (ids.some((id) => store.isWaiting(id))) await store.run([], () => {});
    if (this.priorityBatch === undefined) {
      const all = new Set<string>();
      const done = this.enqueueBatch(all, () => {
        this.priorityBatch = undefined;
      });
      this.priorityBatch = { ids: all, done };
    }
    for (const id of ids) this.priorityBatch.ids.add(id);
    return this.priorityBatch.done;
  }

  /** Prevents new batches, and resolves when the running batch has ended. */
  close(): Promise<unknown> {
    this.closed = true;
    return this.last;
  }

  private async replayPass(): Promise<void> {
    const { store, outage, lease } = this.parts;
    if (!this.closed) await store.run([], () => {});
    let left = 0;
    for (let after: string | undefined; !this.closed; ) {
      const page = store.page(after, BATCH_ENTRIES, BATCH_BYTES);
      if (page.length === 0) break;
      after = page.at(-1)?.id;
      const ids = page.filter(({ entry }) => !outage.covers(entry.key)).map(({ id }) => id);
      if (ids.length > 0) left += (await this.enqueueBatch(ids)).size;
      if (ids.length === 0 || lease !== undefined) await sleep(LEASE_GAP_MS);
    }
    const isStuck = left > 0 && outage.servers.every(({ available }) => available);
    this.stuckAt = isStuck ? performance.now() : Number.NEGATIVE_INFINITY;
  }

  private enqueueBatch(ids: Iterable<string>, onStart?: () => void): Promise<FailedIds> {
    const { store, lease } = this.parts;
    // The entries are read only when the batch starts, because an earlier batch may have replayed them and a
    // newer write may have followed.
    const work = (): Promise<FailedIds> => this.send([...ids].flatMap((id) => store.get(id) ?? []));
    const done = this.last
      .then(() => {
        onStart?.();
        if (this.closed) return new Set(ids);
        return lease === undefined ? work() : lease.withLease(work);
      })
      .catch((problem: unknown) => {
        if (!this.closed) this.parts.freeDiskSpace();
        this.warn(messageOf(problem));
        return new Set(ids);
      });
    this.last = done;
    return done;
  }

  private async send(batch: readonly StoredEntry[]): Promise<FailedIds> {
    const { context, outage, memory, trackers } = this.parts;
    const sentAt = Date.now();
    const queue = new DispatchQueue(context.router);
    const searchResults = await outage.search(batch.map(({ entry }) => entry.key));
    const accesses = batch.map(({ id }) => memory.begin(id, 'write', this));
    const holders = batch.map(({ entry }) => searchResults.bucketOf(entry.key));
    const accepted = await Promise.all(batch.map(({ entry }, i) => this.deliver(queue, entry, holders[i])));
    for (const [i, { id, entry }] of batch.entries()) {
      const trusted = memory.end(accesses[i] as KeyAccess, true);
      const { db, key, value } = entry;
      // Redis may have kept another value, so the cached value is served only after it has been checked.
      const kept = trusted && accepted[i] ? memory.set(id, value?.toString('latin1'), undefined) : undefined;
      if (kept === undefined) memory.forget(id);
      else trackers.check({ id, db, key, entry: kept, sentAt }, holders[i]);
    }
    await this.remove(batch.filter((_, i) => accepted[i]));
    return new Set(batch.filter((_, i) => !accepted[i]).map(({ id }) => id));
  }

  /**
   * Writes an entry to its bucket, and resolves to whether Redis has accepted it. `holder` is the bucket in
   * which a search has just found the key.
   */
  private deliver(queue: DispatchQueue, entry: BacklogEntry, holder?: Bucket): Promise<boolean> {
    const { context, outage } = this.parts;
    const { key, value } = entry;
    if (holder !== undefined) return this.write(queue, entry, holder);
    const isLocated = context.router.find(key, 0, key.length) !== undefined;
    if (outage.covers(key) || !(isLocated || context.router.standbyServer.available))
      return Promise.resolve(false);

    const needsPlacement = value !== undefined && !hasExpired(entry, Date.now());
    return new Promise((resolve) => {
      queue.routeTogether([key], needsPlacement ? 'place' : 'read', (homes) => {
        if (homes instanceof Error) {
          this.warn(homes.message, entry);
          return resolve(false);
        }
        const bucket = homes[0]?.bucket;
        // A key with no location is in no bucket, so there is nothing to delete.
        resolve(bucket === undefined || this.write(queue, entry, bucket));
      });
    });
  }

  private write(queue: DispatchQueue, entry: BacklogEntry, bucket: Bucket): Promise<boolean> {
    const { store, ownConnections } = this.parts;
    if (!bucket.available) return Promise.resolve(false);
    const wasAbsent =
      entry.absentFrom !== undefined && store.bucketList(entry.absentFrom).includes(bucket.name);
    return new Promise((resolve) => {
      let writtenAt = NEVER;
      const call = Call.of([], 0, () => {
        const refusal = framesOf(call.replyBytes()).find(isError);
        if (refusal !== undefined) this.warn(textOf(refusal), entry);
        // If the old expiry passed while the command was in flight, the new expiry may have found no key.
        const wasLate = writtenAt < entry.restoreFrom && entry.restoreFrom <= Date.now();
        resolve(refusal === undefined && (!wasLate || this.deliver(queue, entry)));
      });
      // The TTL is computed when the call is written, because the call may first wait for a connection.
      call.beforeWrite = () => {
        writtenAt = Date.now();
        const requests = requestsFor(entry, wasAbsent, writtenAt);
        call.expected = requests.length;
        call.setRequest(Buffer.concat(requests));
      };
      ownConnections.backend(bucket, entry.db).send(call);
    });
  }

  /**
   * Removes replayed entries from the store, and halves the batch if that fails. On a full disk a small
   * transaction can succeed where a large one fails, and it frees pages for the next.
   */
  private async remove(batch: readonly StoredEntry[]): Promise<void> {
    const { store, freeDiskSpace } = this.parts;
    if (batch.length === 0) return;
    try {
      const removed = await store.run([], () => batch.filter((stored) => this.removeReplayed(stored)).length);
      this.replayed += removed;
    } catch (problem) {
      if (batch.length === 1 || this.closed) throw problem;
      freeDiskSpace();
      await this.remove(batch.slice(0, batch.length >> 1));
      await this.remove(batch.slice(batch.length >> 1));
    }
  }

  /**
   * Removes an entry that Redis has accepted, unless a later write has replaced it. The later write then
   * loses its `absentFrom`, so that it will overwrite the value that was just replayed.
   */
  private removeReplayed(stored: StoredEntry): boolean {
    const { store } = this.parts;
    if (store.remove(stored)) return true;
    const later = store.get(stored.id)?.entry;
    if (later?.absentFrom !== undefined) store.put([{ ...later, absentFrom: undefined }]);
    return false;
  }

  private warn(problem: string, entry?: BacklogEntry): void {
    if (this.closed || performance.now() - this.warnedAt < WARNING_INTERVAL_MS) return;
    this.warnedAt = performance.now();
    const subject = entry && { db: entry.db, key: quote(entry.key) };
    this.parts.context.log.warn(
      { problem: withoutArguments(problem), ...subject },
      'some of the backlog cannot be replayed yet',
    );
  }
}
