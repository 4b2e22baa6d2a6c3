import type { Call } from '../../backend/call.js';
import type { Connection } from '../../backend/connection.js';
import type { Command } from '../../commands/spec.js';
import { ARRAY } from '../../resp/bytes.js';
import { array, error, nilArray, OK, ReplyError } from '../../resp/encode.js';
import { elementsOf, framesOf, isError, isErrorWith, isNil, textOf } from '../../resp/frames.js';
import { anyBucket, commonBucket, locate } from '../../routing/choose.js';
import type { Bucket } from '../../topology/bucket.js';
import { bucketFor, intentOf, isPublishing, routingKeys } from '../forward.js';
import { shasNamedBy } from '../scripts.js';
import type { Session } from '../session.js';
import { type Entry, QUEUED, requestFor, resultOf, selectedBy } from './entry.js';
import { fitsOneShot, runOneShot } from './one-shot.js';
import { EXEC, Stage } from './stage.js';

const EXECABORT = error('EXECABORT Transaction discarded because of previous errors.');
/** What a queued command costs beyond its bytes. */
const ENTRY_OVERHEAD = 400;
/** Times that a transaction is queued anew because its connection was lost before EXEC ran. */
const ATTEMPTS = 4;

/**
 * The commands between MULTI and EXEC.
 *
 * A client that waits for QUEUED gets Redis's own answer, from a stage on the bucket that the keys so far point
 * to. The commands are kept, so the transaction can be staged again when its bucket turns out to be another, or
 * its master changes.
 */
export class Transaction {
  bytes = 0;
  /** A command was turned away, so EXEC will abort. */
  spoiled = false;

  private readonly entries: Entry[] = [];
  /** How many entries have been given QUEUED or an error. */
  private answered = 0;
  private stage: Stage | undefined;
  /** The bucket of the first key with a location, once there is one. */
  private home: Bucket | undefined;
  /** Redis's reply to MULTI, if it refused. */
  private refusal: Buffer | undefined;

  constructor(
    private readonly session: Session,
    private readonly opening: Call,
  ) {}

  get length(): number {
    return this.entries.length;
  }

  queue(command: Command, slot: Call): void {
    this.entries.push({ command, slot, sent: false, plan: undefined });
    this.bytes += command.frame.size + ENTRY_OVERHEAD;
  }

  /** Answers MULTI and the commands queued so far. */
  catchUp(): void {
    if (!this.opening.done || this.answered < this.entries.length) this.session.hold(() => this.rehearse());
  }

  exec(slot: Call): void {
    const { session, opening, entries } = this;
    const isUntouched = !opening.done && !this.spoiled && session.watch === undefined;
    if (isUntouched && !isPublishing(session) && entries.every(fitsOneShot)) {
      this.end();
      runOneShot(session, opening, entries, slot);
      return;
    }
    session.hold(async () => {
      slot.begun = true;
      const reply = await this.run().catch((problem: unknown) => session.errorReply(problem));
      this.answerRest();
      await this.leaveStage(true);
      if (this.refusal === undefined) session.watch?.end();
      this.end();
      slot.answer(reply);
    });
  }

  async discard(): Promise<void> {
    await this.rehearse();
    await this.leaveStage(true);
    this.session.watch?.end();
    this.end();
  }

  /** For a client that is gone. */
  drop(): void {
    void this.leaveStage(true);
    this.end();
  }

  private end(): void {
    if (this.session.transaction !== this) return;
    this.session.transaction = undefined;
    this.session.tracking?.spendCaching();
  }

  private async rehearse(): Promise<void> {
    if (this.opening.done && this.answered === this.entries.length) return;
    const { router } = this.session.services;
    try {
      await this.afterEarlierCommands();
      if (this.home === undefined) {
        const keys = this.keys(this.entries.slice(this.answered), !this.opening.done);
        this.home = (await locate(router, keys, 'read')).find((home) => home !== undefined);
      }
      await this.advance(this.home ?? this.stage?.bucket ?? anyBucket(router), false);
    } catch (problem) {
      // Nothing has run. If the trouble lasts, EXEC reports it.
      if (!(problem instanceof ReplyError)) throw problem;
    }
    this.answerRest();
    if (this.refusal !== undefined) this.end();
  }

  private async run(): Promise<Buffer> {
    const { session, entries } = this;
    const { router } = session.services;
    if (this.spoiled) {
      await this.rehearse();
      return EXECABORT;
    }
    await this.afterEarlierCommands();
    const keys = this.keys(entries, true);
    const places = session.watch !== undefined || entries.some(({ command }) => !command.spec.repeatable);
    const homes = await locate(router, keys, intentOf(session, places));
    const bucket =
      commonBucket(homes, (i) => keys[i] as Buffer) ?? this.stage?.bucket ?? bucketFor(router, keys, homes);

    for (let attempt = 1; ; attempt++) {
      const reply = await this.advance(bucket, true);
      if (reply !== undefined)
        return reply[0] === ARRAY && !isNil(reply) ? this.complete(bucket, reply) : reply;
      if (attempt === ATTEMPTS)
        throw new ReplyError(
          bucket.failure ?? 'ERR the connection to the bucket keeps breaking; the transaction did not run',
        );
    }
  }

  private async afterEarlierCommands(): Promise<void> {
    if (!this.opening.done) await this.session.replies.whenFirst(this.opening);
  }

  private keys(entries: readonly Entry[], withWatched: boolean): Buffer[] {
    const { services, watch } = this.session;
    const keys = entries.flatMap(({ command }) => routingKeys(services.router, command));
    return withWatched && watch !== undefined ? [...watch.keys, ...keys] : keys;
  }

  /**
   * Has Redis queue, on `bucket`, all the entries that it has not yet, and run them if `exec`.
   * Returns the reply to EXEC, or undefined when there was none and nothing ran.
   */
  private async advance(bucket: Bucket, exec: boolean): Promise<Buffer | undefined> {
    const { session } = this;
    const stage = await this.stageOn(bucket);
    if (stage === undefined) return this.refusal && error('ERR EXEC without MULTI');

    const entries = this.entries.slice(stage.count);
    await this.prepare(bucket, entries);
    const requests = entries.flatMap((entry) => {
      const request = requestFor(session, entry, bucket);
      entry.sent = request !== undefined;
      return request ?? [];
    });
    const watchLost = session.watch?.holds(bucket, stage.connection as Connection) === false;
    const sendsExec = exec && !watchLost && !this.spoiled;
    if (sendsExec) requests.push(EXEC);

    const commands = entries.map(({ command }) => command);
    const call =
      requests.length > 0
        ? await stage.send(requests, (it) => session.services.scripts.accompany(it, commands))
        : undefined;
    if (sendsExec && call?.failure !== 'unsent') session.noteWrite(bucket);
    if (call?.failure !== undefined) {
      const reply = session.replyOf(call);
      await this.leaveStage(true);
      return call.failure === 'unsent' ? undefined : reply;
    }

    stage.count = this.entries.length;
    const replies = call === undefined ? [] : framesOf(call.replyBytes());
    const reply = sendsExec ? replies.pop() : undefined;
    for (const [i, { slot }] of entries.filter(({ sent }) => sent).entries()) {
      this.spoiled ||= isError(replies[i] as Buffer);
      if (!slot.done) slot.answer(replies[i] as Buffer);
    }
    if (reply === undefined)
      return exec ? (this.spoiled ? EXECABORT : nilArray(session.protocol)) : undefined;

    const db = reply[0] === ARRAY && !isNil(reply) ? selectedBy(this.entries, reply) : undefined;
    if (db !== undefined) stage.channel.profile = { ...stage.channel.profile, db };
    await this.leaveStage(false);
    return reply;
  }

  private async stageOn(bucket: Bucket): Promise<Stage | undefined> {
    if (this.stage?.bucket === bucket && this.stage.intact) return this.stage;
    await this.leaveStage(true);
    const stage = new Stage(this.session, bucket);
    this.stage = stage;
    const call = await stage.open();
    const reply = this.session.replyOf(call);
    if (!isError(reply)) return stage;

    // The connection is not in MULTI, and a WATCH on it is still the watch's to end.
    this.stage = undefined;
    if (this.session.watch?.channel(bucket) !== stage.channel) this.session.giveBack(stage.channel);
    if (this.opening.done || !(call.failure === 'denied' || isErrorWith(reply, 'NOPERM', 'NOAUTH'))) {
      throw new ReplyError(textOf(reply));
    }
    this.refusal = reply;
    return undefined;
  }

  /** What the entries need that cannot be done on a connection inside MULTI. */
  private async prepare(bucket: Bucket, entries: readonly Entry[]): Promise<void> {
    const { router, scripts } = this.session.services;
    if (entries.some(({ command }) => command.spec.route === 'everywhere')) await router.refresh();
    const shas = entries.flatMap(({ command }) => shasNamedBy(command));
    if (shas.length > 0) await scripts.load(shas, this.session.shared.channel(bucket));
  }

  private async complete(bucket: Bucket, reply: Buffer): Promise<Buffer> {
    const { session, entries } = this;
    if (
      entries.every(({ sent, plan, command }) => sent && plan === undefined && command.spec.name !== 'select')
    )
      return reply;
    this.answerRest();
    this.end();
    session.watch?.end();
    const own = elementsOf(reply).values();
    const results: Buffer[] = [];
    for (const entry of entries) {
      const result = resultOf(session, entry, bucket, entry.sent ? own.next().value : undefined);
      results.push(await result.catch((problem: unknown) => session.errorReply(problem)));
    }
    return array(results);
  }

  /** Answers what Redis has not. When it refused MULTI, the commands after it are refused too, and not run. */
  private answerRest(): void {
    if (!this.opening.done) this.opening.answer(this.refusal ?? OK);
    for (const { slot } of this.entries.slice(this.answered))
      if (!slot.done) slot.answer(this.refusal ?? QUEUED);
    this.answered = this.entries.length;
  }

  private async leaveStage(stillOpen: boolean): Promise<void> {
    const { stage } = this;
    this.stage = undefined;
    await stage?.leave(stillOpen);
  }
}
