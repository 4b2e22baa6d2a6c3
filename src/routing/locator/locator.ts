import { randomInt } from 'node:crypto';
import type { Redis } from 'ioredis';
import { chunksOf } from '../../common/collections.js';
import { messageOf } from '../../common/errors.js';
import { quote } from '../../common/quote.js';
import { atMost } from '../../common/wait.js';
import { ReplyError } from '../../resp/encode.js';
import type { Bucket } from '../../topology/bucket.js';
import type { MasterClient } from '../../topology/master-client.js';
import { callEncoded, encodedText } from './encoded-command.js';
import { askInPieces } from './large-lookups.js';
import type { LocatorLayout } from './layout.js';
import { LOCATE } from './locate-script.js';
import { Lua } from './lua.js';
import type { Answer, Query, QueryBatch } from './queries.js';
import type { ReplicationGuard } from './replication-guard.js';
import { STATE_IS_CURRENT } from './state/state-scripts.js';

/** The target number of shard keys in one round trip, so that no script keeps the locator busy for long. */
export const LOOKUP_BATCH_KEYS = 2000;

export interface LocatorReply {
  readonly answers: readonly Answer[];
  /** The locator's change counter, which goes up whenever a location or other bookkeeping is written. */
  readonly changes: number;
}

/** The locator's lists of buckets. See `BucketRegistry`. */
export interface Membership {
  readonly members: string[];
  readonly roster: string[];
  /** The locations have been scanned for buckets that stopped being members before keyferry first ran. */
  readonly surveyed: boolean;
  /** The buckets that an operator has closed, each `draining` or `drained`. */
  readonly closed: Readonly<Record<string, string>>;
  /** How many operator commands have moved keys. Undefined while such a command is running. */
  readonly jobs: number | undefined;
}

/** The buckets that new keys may go to. Without weights, each bucket has the same chance. */
export interface PlacementChoice {
  readonly bucketNames: readonly string[];
  readonly weights: readonly number[] | undefined;
}

/** Appends buckets to the roster unless they are on it. KEYS: the roster. ARGV: bucket names. */
const ADD_TO_ROSTER = new Lua<null>(`
for _, name in ipairs(ARGV) do
  if not redis.call('LPOS', KEYS[1], name) then redis.call('RPUSH', KEYS[1], name) end
end`);

/** Adds members unless an operator has closed them. KEYS: members, closed buckets. ARGV: bucket names. */
const ADD_MEMBERS = new Lua<null>(`
for _, name in ipairs(ARGV) do
  local known = redis.call('SISMEMBER', KEYS[1], name) + redis.call('HEXISTS', KEYS[2], name) > 0
  if not known then redis.call('SADD', KEYS[1], name) end
end`);

/** Records that a SCAN is in progress. ARGV: the prefix of the bookkeeping keys, and the record's expiry in ms. */
const NOTE_SCAN = new Lua<null>(`
redis.call('DEL', ARGV[1] .. 'scanning')
redis.call('SET', ARGV[1] .. 'scanning', 1, 'PX', ARGV[2])
redis.call('SET', ARGV[1] .. 'scanned', 1)`);

const NOTE_SCAN_MS = 500;
const LOCATION_SCAN_BATCH = 2000;

/** The client of the locator, the Redis that stores which bucket has each shard key. */
export class Locator {
  private readonly counter: string;
  /** The generation and change counter that the locator's replicas last confirmed. */
  private replicated = '';

  /** Takes a separate connection for lookups, because WAIT blocks it. */
  constructor(
    private readonly lookups: MasterClient,
    private readonly bookkeeping: MasterClient,
    private readonly guard: ReplicationGuard,
    readonly layout: LocatorLayout,
  ) {
    this.counter = layout.own('changes');
  }

  get server(): Bucket {
    return this.lookups.bucket;
  }

  /**
   * Runs a batch of queries in order, and returns one answer for each shard key. It first waits until the
   * locator's replicas have the locations, whichever proxy stored them, because a key whose location is lost
   * in a failover could be found only by searching the buckets.
   *
   * Resolves to undefined when this proxy's copy of the deployment state is stale. See `SharedState.expectation`.
   */
  locate(
    batch: QueryBatch,
    choice: PlacementChoice,
    expectation: string | undefined,
  ): Promise<LocatorReply | undefined> {
    return this.run(this.lookups, async (redis) => {
      const { generation } = this.lookups.bucket;
      let changes = 0;
      const ask = async (queries: readonly Query[]): Promise<Answer[] | undefined> => {
        const answers = await this.ask(redis, queries, batch.groups, choice, expectation);
        changes = Number(answers?.pop());
        return answers ?? undefined;
      };
      const answers = await (batch.size > 2 * LOOKUP_BATCH_KEYS
        ? askInPieces(batch.queries, LOOKUP_BATCH_KEYS, (query) => ask([query]))
        : ask(batch.queries));
      if (answers === undefined) return undefined;
      const state = `${generation} ${changes}`;
      if (state !== this.replicated && answers.some((answer) => answer !== null)) {
        if (await this.replicate(redis)) this.replicated = state;
      }
      return { answers, changes };
    });
  }

  /** Reads locations without waiting for replicas. Reports use it, and movers, which check again. */
  async read(shardKeys: readonly string[]): Promise<(string | null)[]> {
    const pieces: (string | null)[][] = [];
    for (const piece of chunksOf(shardKeys, LOOKUP_BATCH_KEYS))
      pieces.push(
        await this.run(this.bookkeeping, (redis) =>
          redis.mget(piece.map((key) => this.layout.location(key))),
        ),
      );
    return pieces.flat();
  }

  /** Whether one of these keep-together rules may have given a key its location. */
  async hasAny(prefixes: readonly string[]): Promise<boolean> {
    if (prefixes.some((prefix) => prefix.includes('*'))) return true;
    const locations = prefixes.map((prefix) => this.layout.location(prefix));
    return (await this.run(this.bookkeeping, (redis) => redis.exists(locations))) > 0;
  }

  /**
   * Tells movers that a client is in the middle of a SCAN. Failure is ignored, because no key can move while
   * the locator is down or full.
   */
  async noteScan(pauseMs: number): Promise<void> {
    if (!this.server.available) return;
    const noted = this.bookkeeping.runOnce((redis) =>
      NOTE_SCAN.run(redis, [], [this.layout.own(''), pauseMs]),
    );
    await atMost(NOTE_SCAN_MS, noted);
  }

  membership(): Promise<Membership> {
    const { layout } = this;
    return this.run(this.bookkeeping, async (redis) => {
      const [members, roster, closed, running, [surveyed, jobs]] = await Promise.all([
        redis.smembers(layout.members),
        redis.lrange(layout.own('roster'), 0, -1),
        redis.hgetall(layout.own('closed')),
        redis.exists(layout.own('job')),
        redis.mget(layout.own('surveyed'), layout.own('jobs')),
      ]);
      return {
        members,
        roster,
        closed,
        surveyed: surveyed !== null,
        jobs: running ? undefined : Number(jobs),
      };
    });
  }

  async addMembers(names: readonly string[]): Promise<void> {
    await this.change((redis) =>
      ADD_MEMBERS.run(redis, [this.layout.members, this.layout.own('closed')], names),
    );
  }

  async addToRoster(names: readonly string[]): Promise<void> {
    await this.change((redis) => ADD_TO_ROSTER.run(redis, [this.layout.own('roster')], names));
  }

  async markSurveyed(): Promise<void> {
    await this.change((redis) => redis.set(this.layout.own('surveyed'), '1'));
  }

  /** Yields the bucket names in all locations, one SCAN page at a time. */
  async *namesInUse(): AsyncGenerator<string[]> {
    let cursor = '0';
    let { term } = this.bookkeeping.bucket;
    do {
      yield await this.run(this.bookkeeping, async (redis) => {
        // Start again after a failover or restart, because a cursor is valid only in one Redis process.
        if (term !== this.bookkeeping.bucket.term) [cursor, term] = ['0', this.bookkeeping.bucket.term];
        const [next, keys] = await redis.scanBuffer(
          cursor,
          'MATCH',
          this.layout.locationPattern,
          'COUNT',
          LOCATION_SCAN_BATCH,
        );
        const names = keys.length > 0 ? await redis.mget(keys) : [];
        cursor = next.toString();
        return names.filter((name) => name !== null);
      });
    } while (cursor !== '0');
  }

  /** Runs a write, and waits until the replicas have it. It may be retried, so it must be idempotent. */
  change<T>(write: (redis: Redis) => Promise<T>): Promise<T> {
    return this.run(this.bookkeeping, async (redis) => {
      const result = await write(redis);
      await this.replicate(redis);
      return result;
    });
  }

  /** Waits until the replicas have every write that the locator has now. Returns false when there is no replica. */
  replicate(redis: Redis): Promise<boolean> {
    return this.guard.replicate(redis, () => redis.incrby(this.counter, 0));
  }

  /** Makes one round trip: MGET if nothing needs storing, or else LOCATE. The last element is the change counter. */
  private async ask(
    redis: Redis,
    queries: readonly Query[],
    groups: ReadonlySet<string>,
    { bucketNames, weights }: PlacementChoice,
    expectation: string | undefined,
  ): Promise<Answer[] | null> {
    const { layout } = this;
    let [locations, groupPositions, count] = ['', '', 0];
    for (const query of queries) {
      for (const name of query.shardKeyNames) {
        locations += layout.encodedLocation(name);
        count++;
        if (groups.size > 0 && groups.has(name)) groupPositions += `${count} `;
      }
    }
    const [openBuckets, counter] = [encodedText(layout.members), encodedText(this.counter)];
    if (groupPositions === '' && queries.every(({ intent }) => intent === 'read')) {
      // The state check is sent after the MGET, so that it also detects a loss of data just before the read.
      redis.stream.cork();
      const replies = Promise.all([
        callEncoded<Answer[]>(redis, 'mget', { count: count + 1, text: locations + counter }),
        expectation === undefined || STATE_IS_CURRENT.run(redis, [], [layout.own(''), expectation]),
      ]);
      redis.stream.uncork();
      const [answers, isCurrent] = await replies;
      return isCurrent ? answers : null;
    }
    return LOCATE.runEncoded(redis, { count: count + 2, text: openBuckets + counter + locations }, [
      queries.map((query) => `${query.intent[0]}${query.shardKeyNames.length}`).join(''),
      weights ? randomInt(2 ** 31) : '',
      layout.own(''),
      Buffer.byteLength(layout.prefix),
      expectation ?? '',
      groupPositions,
      ...bucketNames.flatMap((name, i) => [name, weights?.[i] ?? 1]),
    ]);
  }

  private async run<T>(client: MasterClient, work: (redis: Redis) => Promise<T>): Promise<T> {
    try {
      return await client.run(work);
    } catch (error) {
      throw error instanceof ReplyError ? error : this.failure(error);
    }
  }

  failure(cause: unknown): ReplyError {
    return new ReplyError(`ERR the locator ${quote(this.lookups.bucket.name)} failed: ${messageOf(cause)}`);
  }
}
