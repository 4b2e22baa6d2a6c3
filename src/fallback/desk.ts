import { Call } from '../backend/call.js';
import { wrongArity } from '../commands/errors.js';
import { type Command, keysOf } from '../commands/spec.js';
import { array, integer, OK, ReplyError } from '../resp/encode.js';
import { elementsOf, isError, numberOf } from '../resp/frames.js';
import { RequestFrame } from '../resp/request-frame.js';
import type { Session } from '../server/session.js';
import type { Access, Grant } from './access.js';
import { idOf } from './entry.js';
import { greet, isGreeting } from './handshake.js';
import type { Memory } from './memory.js';
import { type Keyspace, needsRedis, OPERATIONS, type Operation, refusal } from './operations.js';
import type { Store } from './store.js';

/** Answers commands from the store and the memory tier. */
export class Desk {
  served = 0;
  refused = 0;

  constructor(
    private readonly store: Store,
    private readonly memory: Memory,
    private readonly access: Access,
    private readonly missIsNil: boolean,
  ) {}

  /** It takes its place among the commands on its keys at once, and is answered when it is on disk. */
  answer(session: Session, command: Command, slot: Call): void {
    const succeed = (reply: Buffer): void => {
      this.served++;
      slot.answer(reply);
    };
    const fail = (problem: unknown): void => this.refuse(session, slot, problem);
    try {
      const reply = this.run(session, command);
      if (reply instanceof Promise) reply.then(succeed, fail);
      else succeed(reply);
    } catch (problem) {
      fail(problem);
    }
  }

  refuse(session: Session, slot: Call, problem: unknown): void {
    this.refused++;
    slot.answer(session.errorReply(problem));
  }

  /**
   * Runs a command such as MGET whose keys are partly Redis's. `isOurs` says for each key whose it is, and `send`
   * takes Redis's share. That is sent in this very turn, while those keys are known to have nothing to replay.
   */
  async share(
    session: Session,
    command: Command,
    isOurs: readonly boolean[],
    send: (part: Command, slot: Call) => void,
  ): Promise<Buffer> {
    const { spec, frame } = command;
    if ((frame.count - 1) % spec.keyStep !== 0) throw new ReplyError(wrongArity(spec.name));
    this.admit(session, command);
    const ask = (ours: boolean): Promise<Buffer> => {
      const args = frame.args(1).filter((_, i) => isOurs[Math.floor(i / spec.keyStep)] === ours);
      const part = { spec, frame: RequestFrame.of([spec.name, ...args]) };
      const [call, settled] = Call.awaited([part.frame.bytes()]);
      if (ours) this.answer(session, part, call);
      else send(part, call);
      return settled.then(() => session.replyOf(call));
    };
    const [ours, theirs] = await Promise.all([ask(true), ask(false)]);
    const failure = [ours, theirs].find(isError);
    if (failure !== undefined && spec.repeatable) return failure;
    if (failure !== undefined) {
      const cause = failure
        .toString('latin1', 1, failure.length - 2)
        .replace(/; the command had no effect$/, '');
      throw new ReplyError(`${cause}; the command may have run for its keys in other buckets`);
    }
    if (spec.name === 'mset') return OK;
    if (spec.name !== 'mget') return integer(numberOf(ours) + numberOf(theirs));
    const [own, other] = [elementsOf(ours).values(), elementsOf(theirs).values()];
    return array(isOurs.map((mine) => (mine ? own : other).next().value as Buffer));
  }

  private admit(session: Session, command: Command): { operation: Operation; grant: Grant; keys: Buffer[] } {
    const { name } = command.spec;
    const operation = OPERATIONS.get(name);
    if (operation === undefined) throw needsRedis(name);
    if (session.tracking !== undefined) throw refusal('a client with tracking could not be told of changes');
    const grant = this.access.grant(session.profile.login);
    const keys = keysOf(command);
    grant.require(name, keys, operation.writes);
    return { operation, grant, keys };
  }

  private run(session: Session, command: Command): Buffer | Promise<Buffer> {
    if (isGreeting(command)) return greet(command, this.access.grant(session.profile.login));
    const { store, memory, missIsNil } = this;
    const { operation, grant, keys } = this.admit(session, command);
    const { db, protocol } = session.profile;
    const work = (): Buffer => {
      const keyspace: Keyspace = {
        db,
        protocol,
        missIsNil,
        now: Date.now(),
        pending: (key) => store.get(idOf(db, key))?.entry,
        remembered: (key) => memory.get(idOf(db, key)),
        maySet: (key) => grant.allows('set') && grant.allowsKey(key, true),
        put: (entries) => store.put(entries),
      };
      return operation.run(command, keyspace);
    };
    const ids = keys.map((key) => idOf(db, key));
    return operation.writes || ids.some((id) => store.isWaiting(id)) ? store.run(ids, work) : work();
  }
}
