import type { Call, ConnectionHandle } from '../../backend/call.js';
import { redirectionOf } from '../../backend/redirection.js';
import type { Command } from '../../commands/spec.js';
import type { ProxySession } from '../../handlers/context.js';
import { refreshBucketsFor, seesAllKeys } from '../../handlers/fan-out/plan.js';
import { analyseScripts, beforeRun, intentOf, isPublishing, routingKeys } from '../../handlers/forward.js';
import { scriptBodiesOf, shasNamedBy } from '../../handlers/script-cache.js';
import { array, error, nilArray, OK, ReplyError } from '../../resp/encode.js';
import { elementsOf, framesOf, isAggregate, isError, isErrorWith, textOf } from '../../resp/frames.js';
import { anyBucket, defaultBucket, locate } from '../../routing/choose.js';
import { followRedirects, RETRY, withHome } from '../../routing/retry.js';
import type { Route } from '../../routing/router.js';
import type { OpenTransaction } from '../../session/interfaces.js';
import { CommandPermit, commandsOf } from '../../session/rights/permit.js';
import type { Bucket } from '../../topology/bucket.js';
import {
  checkRights,
  type Entry,
  EXECABORT,
  isFinishedByRedis,
  NO_MULTI,
  QUEUED,
  readsUntracked,
  requestFor,
  resultOf,
  selectedBy,
} from './entry.js';
import { EXEC, MultiConnection } from './multi-connection.js';
import { fitsOneShot, runOneShot } from './one-shot.js';

/** The memory that a queued command takes in addition to its bytes. */
const ENTRY_OVERHEAD_BYTES = 400;
/** How often a transaction is tried when its connection is lost before EXEC runs. */
const MAX_ATTEMPTS = 4;

/**
 * One client's commands between MULTI and EXEC.
 *
 * A client that waits for QUEUED gets Redis's own answer, from a `MultiConnection` to the bucket of the keys
 * so far. The commands are kept, so that they can be queued again if the transaction turns out to need
 * another bucket, or the master changes.
 */
export class Transaction implements OpenTransaction {
  bytes = 0;
  dirty = false;

  private readonly entries: Entry[] = [];
  /** How many entries have been given QUEUED or an error. */
  private answered = 0;
  private multi: MultiConnection | undefined;
  /** The bucket of the first key with a location, once there is one. */
  private home: Bucket | undefined;
  /** Redis's reply to MULTI, if it refused. */
  private refusal: Buffer | undefined;

  constructor(
    private readonly session: ProxySession,
    private readonly opening: Call,
  ) {}

  get length(): number {
    return this.entries.length;
  }

  queue(command: Command, slot: Call): void {
    this.entries.push({ command, slot, sent: false, plan: undefined, allowed: undefined });
    this.bytes += command.frame.size + ENTRY_OVERHEAD_BYTES;
  }

  answerQueued(): void {
    if (!this.opening.done || this.answered < this.entries.length)
      this.session.pauseWhile(() => this.queueOnBackend());
  }

  exec(command: Command, slot: Call): void {
    const { session, opening, entries } = this;
    const isUntouched = !opening.done && !this.dirty && session.watch === undefined;
    const analysis = analyseScripts(
      session,
      entries.map(({ command }) => command),
    );
    if (isUntouched && analysis === undefined && !isPublishing(session) && entries.every(fitsOneShot)) {
      this.end();
      runOneShot(session, opening, entries, command, slot);
      return;
    }
    session.pauseWhile(async () => {
      slot.begun = true;
      const reply = await this.run(command, analysis).catch((problem: unknown) =>
        session.errorReply(problem),
      );
      this.answerRest();
      await this.releaseMulti(true);
      if (this.refusal === undefined) session.watch?.end();
      this.end();
      slot.answer(reply);
    });
  }

  async discard(): Promise<void> {
    await this.queueOnBackend();
    await this.releaseMulti(true);
    this.session.watch?.end();
    this.end();
  }

  drop(): void {
    this.releaseMulti(true).catch((problem: unknown) => this.session.crash(problem));
    this.end();
  }

  private end(): void {
    if (this.session.transaction !== this) return;
    this.session.transaction = undefined;
    this.session.tracking?.markCachingUsed();
  }

  /** Gets Redis's answers for the commands so far, without running them. */
  private async queueOnBackend(): Promise<void> {
    if (this.opening.done && this.answered === this.entries.length) return;
    const { router } = this.session.context;
    try {
      await this.afterEarlierCommands();
      if (!(await checkRights(this.session, this.entries.slice(this.answered)))) this.dirty = true;
      if (this.home === undefined) {
        const keys = this.keys(this.entries.slice(this.answered), !this.opening.done);
        this.home = (await locate(router, keys, 'read')).find((home) => home !== undefined)?.bucket;
      }
      const bucket = this.home ?? this.multi?.bucket ?? anyBucket(router);
      const multi = await this.multiOn(this.session.watch?.route ?? { bucket, asking: false });
      if (multi !== undefined) await this.sendEntries(multi, false);
    } catch (problem) {
      // Nothing has run, so a ReplyError can be ignored. If the problem lasts, EXEC reports it.
      if (!(problem instanceof ReplyError)) throw problem;
    }
    this.answerRest();
    if (this.refusal !== undefined) this.end();
  }

  /** Runs the transaction, and returns the reply to EXEC. */
  private async run(exec: Command, analysis: Promise<void> | undefined): Promise<Buffer> {
    const { session, entries } = this;
    if (this.dirty) return this.abort();
    await this.afterEarlierCommands();
    if (!(await checkRights(session, entries))) return this.abort();

    const commands = [...commandsOf(session, ['MULTI']), ...entries.map(({ command }) => command), exec];
    const permit = new CommandPermit(session, commands);
    try {
      await analysis;
      return await this.runAtHome(permit);
    } catch (problem) {
      // Nothing has run. Redis's refusal of a command takes precedence over the proxy's own error.
      const refusals =
        problem instanceof ReplyError && session.context.router.sharded ? await permit.knownRefusals() : [];
      if (refusals.every((refusal) => refusal === undefined)) throw problem;
      const reply = await this.abort();
      const ofExec = refusals.at(-1);
      return ofExec === undefined ? reply : error(ofExec.message);
    }
  }

  private runAtHome(permit: CommandPermit): Promise<Buffer> {
    const { session, entries } = this;
    const { router } = session.context;
    const keys = this.keys(entries, true);
    const places = session.watch !== undefined || entries.some(({ command }) => !command.spec.repeatable);
    const need = {
      keys,
      intent: intentOf(session, places),
      preferred: session.watch?.route?.bucket,
      beforeRun: beforeRun(
        router,
        entries.map(({ command }) => command),
        permit,
      ),
      permit,
      blocksMoves: entries.some(({ command }) => seesAllKeys(command.spec)),
    };
    return withHome(router, need, (found, moving) => {
      const home = found ?? this.multi?.bucket ?? defaultBucket(router, keys);
      const watched = session.watch?.route;
      session.tracking?.noteRead(keys);
      return followRedirects(
        router,
        home,
        (route) => this.runOn(route, moving),
        watched?.asking ? watched : undefined,
      );
    });
  }

  private async runOn(route: Route, moving: AbortSignal): Promise<Buffer> {
    const { bucket } = route;
    for (let attempt = 0; attempt < MAX_ATTEMPTS; attempt++) {
      const reply = await this.tryOn(route, moving);
      if (reply !== undefined) return isAggregate(reply) ? this.complete(bucket, reply) : reply;
    }
    throw new ReplyError(
      bucket.failure ?? 'ERR the connection to the bucket keeps breaking; the transaction did not run',
    );
  }

  /**
   * Returns the reply to an aborted EXEC. Where EXEC is certain to run nothing, Redis is asked: it may give a
   * reason of its own, such as a busy script.
   */
  private async abort(): Promise<Buffer> {
    await this.queueOnBackend();
    const { multi } = this;
    if (this.refusal !== undefined) return NO_MULTI;
    if (!multi?.hasRejectedCommand || !multi.intact) return EXECABORT;
    const call = await multi.send([EXEC]);
    await this.releaseMulti(call.failure !== undefined);
    return call.failure === undefined ? call.replyBytes() : EXECABORT;
  }

  private async afterEarlierCommands(): Promise<void> {
    if (!this.opening.done) await this.session.replies.whenFirst(this.opening);
  }

  private keys(entries: readonly Entry[], withWatched: boolean): Buffer[] {
    const { context, watch } = this.session;
    const keys = entries.flatMap(({ command }) => routingKeys(context.router, command));
    return withWatched && watch !== undefined ? [...watch.keys, ...keys] : keys;
  }

  /** Returns the reply to EXEC, or undefined when the connection was lost and nothing ran. */
  private async tryOn(route: Route, moving: AbortSignal): Promise<Buffer | undefined> {
    const { session } = this;
    const { bucket } = route;
    // Load the scripts over the shared connection: a connection inside MULTI would only queue SCRIPT LOAD.
    const shas = this.entries.flatMap(({ command }) => shasNamedBy(command));
    await session.context.scripts.load(shas, session.shared.backend(bucket));
    const multi = await this.multiOn(route);
    if (multi === undefined) return NO_MULTI;
    if (moving.aborted) return RETRY;

    // A WATCH whose connection was lost aborts the transaction. The commands are still queued, for their replies.
    const watchHolds = session.watch?.isIntactOn(bucket, multi.connection as ConnectionHandle) ?? true;
    if (watchHolds) session.writes.add(bucket);
    const call = await this.sendEntries(multi, watchHolds);
    if (call?.failure !== undefined) return call.failure === 'unsent' ? undefined : call.replyBytes();
    const redirection = call && redirectionOf(call);
    if (redirection !== undefined) return redirection.reply;
    if (call === undefined || !watchHolds) return this.dirty ? EXECABORT : nilArray(session.protocol);

    const reply = framesOf(call.replyBytes()).at(-1) as Buffer;
    const db = isAggregate(reply) ? selectedBy(this.entries, reply) : undefined;
    if (db !== undefined) multi.backend.connectionSettings = { ...multi.backend.connectionSettings, db };
    await this.releaseMulti(false);
    return reply;
  }

  /**
   * Has Redis queue the entries that `multi` has not seen, and passes its replies on to the client. Returns
   * the call, if there was anything to send. If the call failed or was redirected, `multi` is released.
   */
  private async sendEntries(multi: MultiConnection, withExec: boolean): Promise<Call | undefined> {
    const { session } = this;
    const entries = this.entries.slice(multi.count);
    const commands = entries.filter(({ allowed }) => allowed).map(({ command }) => command);
    if (commands.some(({ spec }) => spec.route === 'everywhere')) await refreshBucketsFor(session, commands);
    const requests = entries.flatMap((entry) => {
      const request = requestFor(session, entry, multi.bucket);
      entry.sent = request !== undefined;
      return request ?? [];
    });
    multi.count += entries.length;
    if (withExec) requests.push(EXEC);
    if (requests.length === 0) return undefined;

    const call = await multi.send(requests);
    const replies = framesOf(session.replyOf(call));
    if (call.failure !== undefined || redirectionOf(call) !== undefined) {
      await this.releaseMulti(call.failure !== undefined || !withExec);
      return call;
    }
    for (const [i, { slot }] of entries.filter(({ sent }) => sent).entries()) {
      multi.hasRejectedCommand ||= isError(replies[i] as Buffer);
      if (!slot.done) slot.answer(replies[i] as Buffer);
    }
    this.dirty ||= multi.hasRejectedCommand;
    return call;
  }

  /** Returns a connection inside MULTI on this route, or undefined when Redis refuses this client MULTI. */
  private async multiOn(route: Route): Promise<MultiConnection | undefined> {
    if (this.multi?.isOn(route)) return this.multi;
    await this.releaseMulti(true);
    const multi = new MultiConnection(this.session, route);
    this.multi = multi;
    const call = await multi.open();
    const reply = this.session.replyOf(call);
    if (!isError(reply)) return multi;

    // The connection is not inside MULTI. If it holds a WATCH, `Watch` still owns it and will give it back.
    this.multi = undefined;
    if (this.session.watch?.backend(route.bucket) !== multi.backend) this.session.giveBack(multi.backend);
    if (this.opening.done || !(call.failure === 'denied' || isErrorWith(reply, 'NOPERM', 'NOAUTH'))) {
      throw new ReplyError(textOf(reply));
    }
    this.refusal = reply;
    return undefined;
  }

  /** Completes Redis's reply to EXEC with the results of the entries that need the proxy or other buckets. */
  private async complete(bucket: Bucket, reply: Buffer): Promise<Buffer> {
    const { session, entries } = this;
    for (const body of entries.flatMap(({ command }) => scriptBodiesOf(command)))
      session.context.scripts.add(body);
    if (entries.every(isFinishedByRedis)) return reply;
    this.answerRest();
    this.end();
    session.watch?.end();
    const own = elementsOf(reply).values();
    const results: Buffer[] = [];
    for (const entry of entries) {
      const result = resultOf(session, entry, bucket, entry.sent ? own.next().value : undefined);
      results.push(await result.catch((problem: unknown) => session.errorReply(problem)));
    }
    if (readsUntracked(entries)) session.tracking?.invalidateAll();
    return array(results);
  }

  /** Answers MULTI and the entries that Redis has not answered. If Redis refused MULTI, all get that refusal. */
  private answerRest(): void {
    if (!this.opening.done) this.opening.answer(this.refusal ?? OK);
    for (const { slot } of this.entries.slice(this.answered))
      if (!slot.done) slot.answer(this.refusal ?? QUEUED);
    this.answered = this.entries.length;
  }

  private async releaseMulti(stillOpen: boolean): Promise<void> {
    const { multi } = this;
    this.multi = undefined;
    await multi?.release(stillOpen);
  }
}
