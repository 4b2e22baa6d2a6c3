import { Call } from '../backend/call.js';
import { wrongArity } from '../commands/errors.js';
import { type Command, keysOf } from '../commands/spec.js';
import type { ProxySession } from '../handlers/context.js';
import { array, integer, OK, ReplyError } from '../resp/encode.js';
import { elementsOf, isError, numberOf } from '../resp/frames.js';
import { RequestFrame } from '../resp/request-frame.js';
import type { Bucket } from '../topology/bucket.js';
import type { Authorizer, Grant } from './authorizer.js';
import { ABSENT, type BacklogEntry, idOf, type KeyState } from './entry.js';
import { answerPingOrEcho, isPingOrEcho } from './handshake.js';
import type { SearchResult } from './key-search.js';
import type { MemoryCache } from './memory-cache.js';
import { type Keyspace, needsRedis, OPERATIONS, type Operation, refusal } from './operations.js';
import type { Outage } from './outage.js';
import { SearchResults } from './search-results.js';
import type { Store } from './store.js';

/**
 * Where a command runs for one of its keys: in the fallback, in the bucket that the router chooses, or in the
 * bucket that a search has found.
 */
export type Destination = 'fallback' | 'router' | Bucket;

/** Answers commands from the backlog store and the memory cache. */
export class FallbackExecutor {
  served = 0;
  refused = 0;

  constructor(
    private readonly store: Store,
    private readonly memory: MemoryCache,
    private readonly outage: Outage,
    private readonly authorizer: Authorizer,
    private readonly missIsNil: boolean,
  ) {}

  /**
   * Runs a command. Its order among the commands on its keys is fixed at once. A write is answered once it is on disk.
   */
  answer(
    session: ProxySession,
    command: Command,
    slot: Call,
    searchResults: SearchResults = SearchResults.NONE,
  ): void {
    const succeed = (reply: Buffer): void => {
      this.served++;
      if (OPERATIONS.get(command.spec.name)?.writes) session.writes.addOutsideRedis();
      slot.answer(reply);
    };
    const fail = (problem: unknown): void => this.refuse(session, slot, problem);
    try {
      const reply = this.run(session, command, searchResults);
      if (reply instanceof Promise) reply.then(succeed, fail);
      else succeed(reply);
    } catch (problem) {
      fail(problem);
    }
  }

  refuse(session: ProxySession, slot: Call, problem: unknown): void {
    this.refused++;
    slot.answer(session.errorReply(problem));
  }

  /**
   * Splits a command whose keys do not all belong to the fallback into one part for each destination. `send` gets the
   * parts for Redis in the same event-loop turn, while their keys are known to have nothing to replay.
   */
  async runSplit(
    session: ProxySession,
    command: Command,
    destinations: readonly Destination[],
    searchResults: SearchResults,
    send: (part: Command, slot: Call, bucket: Bucket | undefined) => void,
  ): Promise<Buffer> {
    const { spec, frame } = command;
    const distinct = [...new Set(destinations)];
    const isWhole = distinct.length === 1;
    if (!isWhole && (frame.count - 1) % spec.keyStep !== 0) throw new ReplyError(wrongArity(spec.name));
    this.authorize(session, command);
    const ask = (destination: Destination): Promise<Buffer> => {
      const args = frame
        .args(1)
        .filter((_, i) => isWhole || destinations[Math.floor(i / spec.keyStep)] === destination);
      const part = { spec, frame: RequestFrame.of([spec.name, ...args]) };
      const [call, settled] = Call.awaited([part.frame.bytes()]);
      if (destination === 'fallback') this.answer(session, part, call, searchResults);
      else send(part, call, destination === 'router' ? undefined : destination);
      return settled.then(() => session.replyOf(call));
    };
    const replies = await Promise.all(distinct.map(ask));
    if (isWhole) return replies[0] as Buffer;
    const failure = replies.find(isError);
    if (failure !== undefined && spec.repeatable) return failure;
    if (failure !== undefined) {
      const cause = failure
        .toString('latin1', 1, failure.length - 2)
        .replace(/; the command had no effect$/, '');
      throw new ReplyError(`${cause}; the command may have run for its keys in other buckets`);
    }
    if (spec.name === 'mset') return OK;
    if (spec.name !== 'mget') return integer(replies.reduce((sum, reply) => sum + numberOf(reply), 0));
    const values = new Map(
      distinct.map((destination, i) => [destination, elementsOf(replies[i] as Buffer).values()]),
    );
    return array(destinations.map((destination) => values.get(destination)?.next().value as Buffer));
  }

  /** Whether this client may have the fallback run the command. */
  isAllowed(session: ProxySession, command: Command): boolean {
    try {
      this.authorize(session, command);
      return true;
    } catch (problem) {
      if (problem instanceof ReplyError) return false;
      throw problem;
    }
  }

  private authorize(
    session: ProxySession,
    command: Command,
  ): { operation: Operation; grant: Grant; keys: Buffer[] } {
    const { name } = command.spec;
    const operation = OPERATIONS.get(name);
    if (operation === undefined) throw needsRedis(name);
    if (session.tracking !== undefined) throw refusal('a client with tracking could not be told of changes');
    const grant = this.authorizer.grant(session.connectionSettings.login);
    const keys = keysOf(command);
    grant.require(name, keys, operation.writes);
    return { operation, grant, keys };
  }

  private run(
    session: ProxySession,
    command: Command,
    searchResults: SearchResults,
  ): Buffer | Promise<Buffer> {
    if (isPingOrEcho(command))
      return answerPingOrEcho(command, this.authorizer.grant(session.connectionSettings.login));
    const { store, missIsNil } = this;
    const { operation, grant, keys } = this.authorize(session, command);
    const { db, protocol } = session.connectionSettings;
    const found = new Map(keys.map((key) => [idOf(db, key), searchResults.of(key)]));
    const work = (): Buffer => {
      for (const [id, result] of found) {
        // The write is refused because its replay could undo a newer write, unless an existing entry does so anyway.
        if (result === undefined || result.kind === 'absent' || this.willOverwrite(id)) continue;
        throw refusal(
          result.kind === 'unclear' ? result.reason : 'an earlier write to this key cannot be replayed yet',
        );
      }
      const absentFrom = ({ key, expiryOnly }: BacklogEntry): number | undefined => {
        const id = idOf(db, key);
        const result = found.get(id);
        // Another worker has replayed the key since the search, so its bucket has an older value.
        const isReplayed = searchResults.backlogged.has(id) && store.get(id) === undefined;
        return result?.kind !== 'absent' || expiryOnly || isReplayed
          ? undefined
          : store.bucketListNumber(result.from);
      };
      const keyspace: Keyspace = {
        db,
        protocol,
        missIsNil,
        now: Date.now(),
        backlogEntry: (key) => store.get(idOf(db, key))?.entry,
        cached: (key) => this.readCache(db, key, found.get(idOf(db, key))),
        maySet: (key) => grant.allows('set') && grant.allowsKey(key, true),
        put: (entries) => store.put(entries.map((entry) => ({ ...entry, absentFrom: absentFrom(entry) }))),
      };
      return operation.run(command, keyspace);
    };
    const ids = [...found.keys()];
    return operation.writes || ids.some((id) => store.isWaiting(id)) ? store.run(ids, work) : work();
  }

  private willOverwrite(id: string): boolean {
    const entry = this.store.get(id)?.entry;
    return entry !== undefined && entry.absentFrom === undefined && !entry.expiryOnly;
  }

  private readCache(db: number, key: Buffer, result: SearchResult | undefined): KeyState | undefined {
    if (result?.kind === 'absent' && result.isMissing) return ABSENT;
    const known = this.memory.get(idOf(db, key));
    return known && this.outage.isCurrentBucket(known.bucket, key, known.value !== undefined)
      ? known
      : undefined;
  }
}
