import type { Logger } from 'pino';
import type { BackendClient, ConnectionState } from '../backend/backend-client.js';
import { Call, REPEATABLE } from '../backend/call.js';
import type { UpstreamListener } from '../backend/upstream.js';
import { withoutArguments } from '../common/passwords.js';
import { BULK, INTEGER, PUSH } from '../resp/bytes.js';
import { request } from '../resp/encode.js';
import { elementsOf, isError, isErrorWith, isNil, numberOf, textOf } from '../resp/frames.js';
import type { Bucket } from '../topology/bucket.js';
import { isDumpOf } from './dump.js';
import { idOf, NEVER } from './entry.js';
import type { CacheEntry, MemoryCache, TrackingPeriod } from './memory-cache.js';

const MAX_PENDING_CHECKS = 50_000;
/**
 * A connection that was silent for longer than this has missed changes, because a master that goes silent is
 * noticed within 750 ms.
 */
const MAX_SILENCE_MS = 1500;
/** A written value is served before its check is answered, if the check was sent within this time of the write. */
const MAX_CHECK_DELAY_MS = 100;

const TRACKING_ON = request(['CLIENT', 'TRACKING', 'ON']);
/** Redis sends no invalidation for SWAPDB, so the heartbeat reads how often SWAPDB has run. */
const HEARTBEAT = request(['INFO', 'commandstats']);

/** A cached value that Redis has yet to confirm. */
export interface UnconfirmedValue {
  readonly id: string;
  readonly db: number;
  readonly key: Buffer;
  readonly entry: CacheEntry;
  /** When the client's command that read or wrote the value was sent. */
  readonly sentAt: number;
}

export interface TrackerParts {
  readonly bucket: Bucket;
  /** A RESP3 connection with the proxy's own login. */
  readonly backend: BackendClient;
  readonly memory: MemoryCache;
  readonly log: Logger;
}

/**
 * Keeps the cached values of one bucket current, using Redis's client-side caching (CLIENT TRACKING).
 *
 * The tracker checks each value by reading it again on its own connection. The check shows that nobody has
 * changed the value since the client's command, returns its expiry, and makes Redis report the next change.
 * Replies and invalidations arrive in the order in which they happened.
 */
export class Tracker implements ConnectionState, UpstreamListener {
  /** When Redis denied a command that the tracker needs, by `performance.now`. The tracker is then closed. */
  refusedAt: number | undefined;

  private period: TrackingPeriod;
  private generation: number;
  private wasAvailable: boolean;
  /** Redis has reported every change that happened before this time. */
  private heardAt = 0;
  private pendingHeartbeats = 0;
  private swapdbStats: string | undefined;
  private pendingChecks = 0;
  /** The database that the connection will be in once all sent commands have run. */
  private db = 0;
  /** The databases in which keys have been checked. An invalidation names a key without its database. */
  private readonly databases = new Set([0]);
  private usesDump = false;

  constructor(private readonly parts: TrackerParts) {
    const { bucket, backend } = parts;
    this.period = { bucket, isUnbroken: true };
    this.generation = bucket.generation;
    this.wasAvailable = bucket.available;
    bucket.watch(this);
    backend.setConnectionState(this);
  }

  get backend(): BackendClient {
    return this.parts.backend;
  }

  get isHeartbeatPending(): boolean {
    return this.pendingHeartbeats > 0;
  }

  async heartbeat(): Promise<void> {
    if (!this.parts.bucket.available || this.refusedAt !== undefined) return;
    const sentAt = performance.now();
    this.pendingHeartbeats++;
    await new Promise<void>((resolve) => {
      const answered = (call: Call): void => {
        this.onHeartbeatReply(call, sentAt);
        resolve();
      };
      this.backend.send(Call.of([HEARTBEAT], REPEATABLE, answered));
    });
    this.pendingHeartbeats--;
  }

  check(candidate: UnconfirmedValue): void {
    const { bucket, memory } = this.parts;
    const { id, entry } = candidate;
    if (!bucket.available || this.refusedAt !== undefined || this.pendingChecks >= MAX_PENDING_CHECKS) {
      memory.discard(id, entry, Date.now());
      return;
    }
    const check = { hasRead: false };
    const askedAt = Date.now();
    const { value } = entry;
    entry.check = check;
    this.pendingChecks++;

    /** Returns whether the entry still waits for this check. */
    const read = (call: Call): boolean => {
      if (entry.check !== check) return false;
      if (call.failure !== undefined) entry.check = undefined;
      else if (!check.hasRead) entry.period = this.period;
      check.hasRead = true;
      return call.failure === undefined;
    };
    const discardEntry = (): void => {
      entry.check = undefined;
      if (memory.discard(id, entry, Date.now())) this.checkMissing(id, candidate.db, candidate.key);
    };

    if (value !== undefined) {
      const { usesDump } = this;
      // Reading one byte more than the value shows whether it has grown, without fetching all of a huge value.
      const words = usesDump
        ? ['DUMP', candidate.key]
        : ['GETRANGE', candidate.key, '0', String(value.length)];
      this.send(candidate, check, request(words), (call) => {
        if (!read(call)) return;
        const reply = call.replyBytes();
        if (!usesDump && isDenial(reply)) {
          this.usesDump = true;
          entry.period = undefined;
          this.check(candidate);
        } else if (
          reply[0] !== BULK ||
          !(usesDump ? isDumpOf(bodyOf(reply), value) : textOf(reply) === value)
        ) {
          discardEntry();
          if (isDenial(reply)) this.disable(reply);
        }
      });
    }
    this.send(candidate, check, request(['PTTL', candidate.key]), (call) => {
      this.pendingChecks--;
      if (!read(call)) return;
      const reply = call.replyBytes();
      const ttl = reply[0] === INTEGER ? numberOf(reply) : undefined;
      if (ttl === undefined || (ttl === -2) !== (value === undefined)) {
        discardEntry();
        if (isDenial(reply)) this.disable(reply);
        return;
      }
      entry.check = undefined;
      // The TTL counts from when the check began, so that the cached value never outlives the key in Redis.
      entry.expiresAt = ttl < 0 ? NEVER : askedAt + ttl;
    });
  }

  readonly pushFilter = (frame: Buffer): boolean => {
    if (frame[0] !== PUSH) return false;
    const [kind, keys] = elementsOf(frame) as [Buffer, Buffer];
    if (textOf(kind) !== 'invalidate') return true;
    if (isNil(keys)) this.forgetAll();
    else for (const key of elementsOf(keys)) this.invalidate(bodyOf(key));
    return true;
  };

  restore(): Buffer[] {
    this.forgetAll();
    this.db = 0;
    this.heardAt = performance.now();
    return [TRACKING_ON];
  }

  /**
   * Drops the cached values if the master is still up. A master that died with the connection can take no
   * more writes, so its values stay valid.
   */
  lost(): void {
    const { bucket } = this.parts;
    const { period } = this;
    void bucket.verify().then(() => {
      if (bucket.isAnswering && period === this.period) this.forgetAll();
    });
  }

  /** Does nothing, because the next heartbeat fails with the cause. */
  denied(): void {}

  upstreamChanged(): void {
    const { available, generation } = this.parts.bucket;
    const mayHaveMissedChanges = available
      ? this.backend.connection === undefined
      : performance.now() - this.heardAt > MAX_SILENCE_MS;
    if (generation !== this.generation || (available !== this.wasAvailable && mayHaveMissedChanges))
      this.forgetAll();
    this.generation = generation;
    this.wasAvailable = available;
  }

  close(): void {
    this.parts.bucket.unwatch(this);
    this.backend.close();
    this.period.isUnbroken = false;
  }

  /** Sends one command of a check, in the key's database. */
  private send(
    { db, entry, sentAt }: UnconfirmedValue,
    check: object,
    bytes: Buffer,
    answered: (call: Call) => void,
  ): void {
    const call = Call.of([bytes], 0, answered);
    call.beforeWrite = (connection) => {
      // The check is sent together with the client's reply. A master that dies without answering the check
      // had no time for a later change either, so a written value can be served at once. A value that was
      // only read is not served yet, because its expiry is unknown.
      if (entry.check === check && Date.now() - sentAt < MAX_CHECK_DELAY_MS) entry.period = this.period;
      if (db === this.db) return;
      this.db = db;
      this.databases.add(db);
      connection.addPrelude(request(['SELECT', String(db)]), (reply) => {
        if (isDenial(reply)) this.disable(reply);
        else if (isError(reply)) this.backend.disconnect();
      });
    };
    this.backend.send(call);
  }

  private onHeartbeatReply(call: Call, sentAt: number): void {
    const reply = call.replyBytes();
    if (isDenial(reply)) this.disable(reply);
    if (isError(reply)) return;
    const swapdbStats = /^cmdstat_swapdb:calls=[1-9]\d*,usec=\d+/m.exec(textOf(reply))?.[0];
    if (swapdbStats !== undefined && swapdbStats !== this.swapdbStats) this.forgetAll();
    this.swapdbStats = swapdbStats;
    this.heardAt = Math.max(this.heardAt, sentAt);
  }

  private invalidate(key: Buffer): void {
    const { bucket, memory } = this.parts;
    const now = Date.now();
    for (const db of this.databases) {
      const id = idOf(db, key);
      if (memory.invalidate(id, bucket, now)) this.checkMissing(id, db, key);
    }
  }

  /** Caches an expired key as missing, and has Redis confirm that. */
  private checkMissing(id: string, db: number, key: Buffer): void {
    const entry = this.parts.memory.set(id, undefined, undefined);
    if (entry !== undefined) this.check({ id, db, key, entry, sentAt: Date.now() });
  }

  private forgetAll(): void {
    this.period.isUnbroken = false;
    this.period = { bucket: this.parts.bucket, isUnbroken: this.refusedAt === undefined };
  }

  private disable(reply: Buffer): void {
    if (this.refusedAt !== undefined) return;
    this.refusedAt = performance.now();
    this.parts.log.warn(
      { bucket: this.parts.bucket.name, problem: withoutArguments(textOf(reply)) },
      "the fallback remembers no values of this bucket: the proxy's Redis user needs ~* +client|tracking +getrange +pttl +select +info",
    );
    this.close();
  }
}

const isDenial = (reply: Buffer): boolean =>
  isErrorWith(reply, 'NOPERM', 'NOAUTH', 'WRONGPASS', 'ERR unknown');

const bodyOf = (bulk: Buffer): Buffer => bulk.subarray(bulk.indexOf('\n') + 1, bulk.length - 2);
