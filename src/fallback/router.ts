import type { Call } from '../backend/call.js';
import type { Command } from '../commands/spec.js';
import type { Dispatcher } from '../dispatch/dispatcher.js';
import type { ProxySession } from '../handlers/context.js';
import { split } from '../handlers/split.js';
import { ERROR } from '../resp/bytes.js';
import { ReplyError } from '../resp/encode.js';
import { isErrorWith } from '../resp/frames.js';
import type { Bucket } from '../topology/bucket.js';
import type { Authorizer } from './authorizer.js';
import type { CacheUpdater } from './cache-updater.js';
import type { Destination, FallbackExecutor } from './executor.js';
import { isPingOrEcho } from './handshake.js';
import { InFlightCommand, InFlightCommands } from './in-flight.js';
import { needsRedis, OPERATIONS, refusal } from './operations.js';
import type { Outage } from './outage.js';
import type { Replayer } from './replayer.js';
import { SearchResults } from './search-results.js';
import type { Store } from './store.js';
import { type TouchedKeys, touchedKeysOf, touchedKeysOfAll } from './touched-keys.js';

/** The limit on how often one command replays its keys. A worker that is still in fallback may keep writing to them. */
const MAX_ROUNDS = 8;

export interface FallbackRouterParts {
  readonly dispatcher: Dispatcher;
  readonly outage: Outage;
  readonly store: Store;
  readonly authorizer: Authorizer;
  readonly executor: FallbackExecutor;
  readonly cacheUpdater: CacheUpdater;
  readonly replayer: Replayer;
  /** Called with the reply to each keyless command that was let through. It may change the reply. */
  onReply(session: ProxySession, command: Command, slot: Call): void;
}

/**
 * Decides whether Redis or the fallback answers each of one client's commands.
 *
 *     key is in the backlog -> replay it first --- not possible ---+
 *            |                       |                             v
 *     key's bucket is in fallback ---|--------------------> FallbackExecutor
 *            |                       v                             ^
 *            +-------------------> Redis --- no master in time ----+
 *
 * While the locator is down, the buckets are searched for a key that has no cached location, and the command
 * goes to the bucket that has the key. No command reaches Redis while one of its keys is in the backlog, so a
 * replay never undoes a newer write.
 */
export class FallbackRouter {
  private readonly inFlight = new InFlightCommands();
  private isTakingOver = false;

  constructor(
    private readonly session: ProxySession,
    private readonly parts: FallbackRouterParts,
  ) {}

  run(command: Command): void {
    const { session, inFlight } = this;
    const { outage, store, authorizer } = this.parts;
    const { transaction } = session;
    const queued = inFlight.queuedIn(transaction);
    if (transaction !== undefined && command.spec.name !== 'exec') {
      queued.push(command);
      this.parts.dispatcher.dispatch(session, command);
      return;
    }
    const { db } = session.connectionSettings;
    const touched = transaction === undefined ? touchedKeysOf(command, db) : touchedKeysOfAll(queued, db);
    if (!outage.isActive && store.isEmpty) {
      this.sendToRedis(command, touched);
      return;
    }

    const covered = touched.keys.map((key) => outage.covers(key));
    // The fallback refuses a flush during an outage. A flush that reached only some buckets would also clear
    // the cached values of the others.
    const isForFallback =
      (covered.length > 0 && covered.every(Boolean)) || (touched.changesAll && outage.isActive);
    const isForRedis = covered.every((down) => down === false);
    const hashing =
      isForRedis && !isPingOrEcho(command)
        ? undefined
        : authorizer.hashPassword(session.connectionSettings.login);
    if (hashing !== undefined || (!isForRedis && inFlight.overlaps(touched))) {
      this.session.pauseWhile(
        () => Promise.all([hashing, inFlight.waitForKeys(touched)]),
        () => this.run(command),
      );
    } else if (isForFallback && !this.needsSearch(command, touched)) {
      this.runInFallback(command);
    } else if (!isForFallback && !this.hasBacklog(touched) && (isForRedis || covered.length === 1)) {
      this.sendToRedis(command, touched);
    } else {
      this.resolveAndRun(command, touched);
    }
  }

  private hasBacklog({ ids, seesAll }: TouchedKeys): boolean {
    const { store } = this.parts;
    return seesAll ? !store.isEmpty : ids.some((id) => store.has(id));
  }

  /**
   * Whether the buckets must be searched for the command's keys. A command that the client may not run gets
   * no search, so that the client learns nothing about those keys.
   */
  private needsSearch(command: Command, { keys }: TouchedKeys): boolean {
    const { outage, executor } = this.parts;
    return keys.some((key) => outage.needsSearch(key)) && executor.isAllowed(this.session, command);
  }

  /** Searches the buckets for the keys that need it, and replays the entries of the keys that are found. */
  private async search(
    commands: readonly { command: Command; touched: TouchedKeys }[],
  ): Promise<SearchResults> {
    const { outage, store, replayer } = this.parts;
    const searched = commands
      .filter(({ command, touched }) => this.needsSearch(command, touched))
      .map(({ touched }) => touched);
    const backlogged = searched.flatMap(({ ids }) => ids.filter((id) => store.has(id)));
    const searchResults = await outage.search(
      searched.flatMap(({ keys }) => keys),
      backlogged,
    );
    await replayer.replay(
      searched.flatMap(({ keys, ids }) =>
        ids.filter((id, i) => searchResults.bucketOf(keys[i] as Buffer) && store.has(id)),
      ),
    );
    return searchResults;
  }

  /** Returns where each key must run. `covered` is true for each key that the router cannot send to Redis. */
  private destinationsOf(
    { keys, ids }: TouchedKeys,
    covered: readonly boolean[],
    searchResults: SearchResults,
  ): Destination[] {
    return keys.map((key, i) => {
      if (this.parts.store.has(ids[i] as string)) return 'fallback';
      return covered[i] ? (searchResults.bucketOf(key) ?? 'fallback') : 'router';
    });
  }

  /** Looks up or replays the command's keys, and then runs the command in Redis, in the fallback, or in both. */
  private resolveAndRun(command: Command, touched: TouchedKeys, round = 1): void {
    const { session, inFlight } = this;
    const { outage, store, replayer, authorizer } = this.parts;
    const { keys, ids, seesAll } = touched;
    let failedIds: ReadonlySet<string> | undefined;
    let searchResults = SearchResults.NONE;
    const backloggedIds = (covered: readonly boolean[]): string[] =>
      ids.filter((id, i) => !covered[i] && store.has(id));
    const prepare = async (): Promise<boolean[] | ReplyError> => {
      await inFlight.waitForKeys(touched);
      const covered = await Promise.all(keys.map((key) => outage.coversAfterLookup(key)));
      if (!seesAll) failedIds = await replayer.replay(backloggedIds(covered));
      else if (!outage.isActive && !replayer.isStuck) await replayer.replayAll();
      if (covered.includes(true) || this.hasBacklog(touched))
        await authorizer.hashPassword(session.connectionSettings.login);
      if (covered.includes(true)) searchResults = await this.search([{ command, touched }]);
      return covered;
    };
    const refusalOf = (problem: unknown): ReplyError => {
      if (problem instanceof ReplyError) return problem;
      throw problem;
    };

    this.session.pauseWhile(
      () => prepare().catch(refusalOf),
      (covered) => {
        if (covered instanceof ReplyError) return this.refuse(command, covered);
        // If the locator has gone down or come back meanwhile, a key may be elsewhere, so the lookup starts again.
        if (round < MAX_ROUNDS && this.isOutdated(command, touched, searchResults))
          return this.resolveAndRun(command, touched, round + 1);
        if (!covered.includes(true) && !this.hasBacklog(touched)) return this.sendToRedis(command, touched);
        if (seesAll && !outage.isActive) {
          const reason = `'${command.spec.name}' needs a backlog that cannot be replayed yet; the log says why`;
          return this.refuse(command, refusal(reason));
        }
        // A key that was written again during its replay is replayed again. If each waiting command wrote to
        // the store instead, a hot key would never leave the backlog.
        if (!seesAll && round < MAX_ROUNDS && backloggedIds(covered).some((id) => !failedIds?.has(id)))
          return this.resolveAndRun(command, touched, round + 1);
        if (!OPERATIONS.has(command.spec.name)) return this.runInFallback(command);
        const destinations = this.destinationsOf(touched, covered, searchResults);
        if (destinations.every((destination) => destination === 'fallback'))
          return this.runInFallback(command, searchResults);

        const slot = session.reserveReply(command.frame);
        session.pauseWhile(() => this.runSplit(command, destinations, searchResults, slot));
      },
    );
  }

  private isOutdated(command: Command, touched: TouchedKeys, searchResults: SearchResults): boolean {
    const { outage, executor } = this.parts;
    return (
      touched.keys.some((key) => outage.needsSearch(key) !== (searchResults.of(key) !== undefined)) &&
      executor.isAllowed(this.session, command)
    );
  }

  private runSplit(
    command: Command,
    destinations: readonly Destination[],
    searchResults: SearchResults,
    slot: Call,
  ): Promise<void> {
    const { session } = this;
    return this.parts.executor
      .runSplit(session, command, destinations, searchResults, (part, call, bucket) =>
        this.sendPart(part, call, bucket),
      )
      .then(
        (reply) => slot.answer(reply),
        (problem: unknown) => slot.answer(session.errorReply(problem)),
      );
  }

  private runInFallback(command: Command, searchResults?: SearchResults): void {
    const { session } = this;
    if (session.transaction !== undefined) this.refuse(command, needsRedis('exec'));
    else this.parts.executor.answer(session, command, session.reserveReply(command.frame), searchResults);
  }

  private refuse({ frame }: Command, problem: ReplyError): void {
    const { session } = this;
    const { transaction } = session;
    const slot = session.reserveReply(frame);
    session.pauseWhile(async () => {
      await transaction?.discard();
      this.parts.executor.refuse(session, slot, problem);
    });
  }

  private sendToRedis(command: Command, touched: TouchedKeys): void {
    const { session } = this;
    this.parts.dispatcher.dispatch(session, command);
    this.track(command, touched, session.replies.tail as Call);
  }

  private sendPart(part: Command, call: Call, bucket: Bucket | undefined): void {
    const touched = touchedKeysOf(part, this.session.connectionSettings.db);
    if (bucket === undefined) split(this.session, part, call);
    else this.session.send(bucket, call);
    this.track(part, touched, call, { bucket });
  }

  /**
   * Tracks a command that was sent to Redis. A slot that is already done has not been written to the client
   * yet, so its reply can still be changed.
   */
  private track(
    command: Command,
    touched: TouchedKeys,
    slot: Call,
    part?: Pick<InFlightCommand, 'bucket'>,
  ): void {
    const { session } = this;
    const sent = new InFlightCommand(
      command,
      touched,
      slot,
      session.connectionSettings.db,
      session.readsFromReplicas,
      this.onReply,
    );
    sent.isPart = part !== undefined;
    sent.bucket = part?.bucket;
    this.parts.cacheUpdater.begin(sent, session);
    this.inFlight.add(sent);
    if (slot.done) this.onReply(sent);
    else slot.listener = sent;
  }

  private readonly onReply = (sent: InFlightCommand): void => {
    const { command, touched, slot } = sent;
    const ran =
      slot.failure !== 'unsent' &&
      slot.failure !== 'denied' &&
      !(touched.changesAll && this.wasRefused(sent));
    this.parts.cacheUpdater.end(sent, ran);
    if (!sent.isPart && this.foundNoMaster(sent)) this.noteNoMaster(sent);
    else this.inFlight.end(sent, ran ? 'ran' : 'unsent');
    if (touched.ids.length === 0) this.parts.onReply(this.session, command, slot);
  };

  /** Whether every bucket has refused a whole-server command. The reply holds only the first of their errors. */
  private wasRefused({ command, slot }: InFlightCommand): boolean {
    if (slot.replyType !== ERROR) return false;
    const { context, connectionSettings } = this.session;
    const reply = slot.replyBytes();
    if (isErrorWith(reply, 'EXECABORT', 'ERR syntax error')) return true;
    if (context.router.buckets.length === 1) return isErrorWith(reply, 'NOPERM', 'MASTERDOWN');
    const allowed = this.parts.authorizer.find(connectionSettings.login)?.allowsPerBucket(command.spec.name);
    return isErrorWith(reply, 'NOPERM') && allowed?.includes(true) === false;
  }

  private foundNoMaster({ command, touched, slot }: InFlightCommand): boolean {
    const { outage } = this.parts;
    return (
      slot.failure === 'unsent' &&
      slot.replyType === ERROR &&
      isErrorWith(slot.replyBytes(), 'MASTERDOWN') &&
      outage.isActive &&
      (OPERATIONS.has(command.spec.name) || isPingOrEcho(command)) &&
      touched.keys.every((key) => outage.covers(key) !== false)
    );
  }

  /**
   * Holds back a MASTERDOWN reply, so that the fallback can take the command over. The commands that waited
   * for a master fail together, and the decision for each depends on the commands after it.
   */
  private noteNoMaster(sent: InFlightCommand): void {
    sent.state = 'noMaster';
    sent.slot.done = false;
    if (this.isTakingOver) return;
    this.isTakingOver = true;
    this.takeOver().catch((problem: unknown) => this.session.crash(problem));
  }

  private async takeOver(): Promise<void> {
    const { session, inFlight } = this;
    const { authorizer, executor } = this.parts;
    await authorizer.hashPassword(session.connectionSettings.login);
    for (let noMaster = inFlight.noMaster; noMaster.length > 0; noMaster = inFlight.noMaster) {
      const searchResults = await this.search(noMaster);
      // All commands are decided before any runs, because a command that is sent to a bucket would seem to
      // have overtaken the next.
      const mustFail = noMaster.map(
        (sent) => inFlight.isOvertaken(sent) || this.isOutdated(sent.command, sent.touched, searchResults),
      );
      for (const [i, sent] of noMaster.entries()) {
        const { command, touched, slot } = sent;
        if (mustFail[i]) {
          slot.settle();
        } else {
          const destinations = this.destinationsOf(
            touched,
            touched.keys.map(() => true),
            searchResults,
          );
          slot.clearReply();
          if (destinations.every((destination) => destination === 'fallback'))
            executor.answer(session, command, slot, searchResults);
          else void this.runSplit(command, destinations, searchResults, slot);
        }
        inFlight.end(sent, 'unsent');
      }
    }
    this.isTakingOver = false;
  }
}
