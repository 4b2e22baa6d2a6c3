import type { BackendClient } from '../backend/backend-client.js';
import type { ConnectionHandle } from '../backend/call.js';
import { BLOCKING, Call } from '../backend/call.js';
import { EMPTY } from '../common/bytes.js';
import { atMost } from '../common/wait.js';
import { error, nilArray, request } from '../resp/encode.js';
import { isError, numberOf } from '../resp/frames.js';
import { RETRY } from '../routing/retry.js';
import type { BlockedCommand, CommandRunner } from '../session/interfaces.js';
import type { Bucket } from '../topology/bucket.js';
import type { ProxySession } from './context.js';

/** Makes the command for each attempt. It may queue a prelude on the connection. */
export type Attempt = (connection: ConnectionHandle, elapsedMs: number) => Buffer;

const INTERRUPT_RETRY_MS = 10;
export const UNBLOCKED = error('UNBLOCKED client unblocked via CLIENT UNBLOCK');

/** A command that waits in Redis, on a connection of its own. It goes on waiting at a new master. */
export class BlockedCall implements BlockedCommand {
  /** Empty when the client left before there was one, and AGAIN when it was interrupted. */
  readonly reply: Promise<Buffer>;
  /** Runs the moment that the wait ends, before anything else from the connection is looked at. */
  onEnd: ((reply: Buffer) => void) | undefined;

  private readonly backend: BackendClient;
  private readonly startedAt = performance.now();
  private resolve!: (reply: Buffer) => void;
  private writtenTo: ConnectionHandle | undefined;
  private abandoned = false;
  private interrupted = false;
  private ended = false;
  /** Something is on its way that would hit the connection's next user. */
  private tainted = false;

  constructor(
    private readonly session: ProxySession,
    private readonly bucket: Bucket,
    flags: number,
    attempt: Attempt,
  ) {
    this.reply = new Promise((resolve) => {
      this.resolve = resolve;
    });
    this.backend = session.borrow(bucket);

    const call = Call.of([EMPTY], flags | BLOCKING, () => {
      const reply = this.abandoned && call.failure !== undefined ? EMPTY : session.replyOf(call);
      this.end(this.interrupted && (call.failure === 'unsent' || reply.equals(UNBLOCKED)) ? RETRY : reply);
    });
    call.beforeWrite = (connection) => {
      const isFirst = this.writtenTo === undefined;
      if (this.ended || this.interrupted || (this.abandoned && !isFirst)) {
        call.answer(this.abandoned ? EMPTY : UNBLOCKED);
        return;
      }
      call.setRequest(attempt(connection, performance.now() - this.startedAt));
      this.writtenTo = connection;
      if (this.abandoned) queueMicrotask(() => connection.hangUp());
    };
    session.sendTo(bucket, call, this.backend);
  }

  private get connection(): ConnectionHandle | undefined {
    return this.writtenTo === this.backend.connection ? this.writtenTo : undefined;
  }

  /**
   * The client has closed its side. It may still be reading, so Redis is told the same: it then answers if it can
   * at once, and otherwise drops the command, which leaves later elements for others.
   */
  abandon(): void {
    if (this.abandoned || this.ended) return;
    this.abandoned = true;
    this.tainted = true;
    if (this.connection !== undefined) this.connection.hangUp();
    else if (!this.bucket.available || this.writtenTo !== undefined) this.end(EMPTY);
  }

  /** CLIENT UNBLOCK, by `caller`. Returns whether the command was still waiting. */
  async unblock(caller: CommandRunner, withError: boolean): Promise<boolean> {
    const { connection } = this;
    if (this.ended) return false;
    if (connection === undefined) {
      this.end(withError ? UNBLOCKED : nilArray(this.session.protocol));
      return true;
    }
    this.tainted = true;
    const reply = await caller.ask(
      this.bucket,
      request(['CLIENT', 'UNBLOCK', connection.id, withError ? 'ERROR' : 'TIMEOUT']),
    );
    return !isError(reply) && numberOf(reply) === 1;
  }

  /** Ends the wait because its keys are moving. Redis does that, so an element that it has just given is not lost. */
  async interrupt(): Promise<void> {
    const control = this.session.context.topology.control(this.bucket);
    this.interrupted = true;
    // The first try may reach Redis before the command does.
    for (let { connection } = this; connection !== undefined && !this.ended; connection = this.connection) {
      const { id } = connection;
      this.tainted = true;
      await control.runOnce((redis) => redis.call('CLIENT', 'UNBLOCK', id, 'ERROR')).catch(() => {});
      await atMost(INTERRUPT_RETRY_MS, this.reply);
    }
    // If it was written to a connection that has broken, the channel decides whether it may run again.
    if (this.writtenTo === undefined) this.end(RETRY);
  }

  private end(reply: Buffer): void {
    if (this.ended) return;
    this.ended = true;
    this.onEnd?.(reply);
    // Not from inside the channel's own work.
    queueMicrotask(() => {
      if (this.tainted) this.session.discard(this.backend);
      else this.session.giveBack(this.backend);
      this.resolve(reply);
    });
  }
}

/** Waits for the calls as the session's blocked command. If the client leaves, nothing after it is run. */
export async function block(
  session: ProxySession,
  calls: readonly BlockedCommand[],
): Promise<Buffer[] | undefined> {
  session.blocked = calls;
  session.wake();
  if (session.transport.hasLeft) for (const call of calls) call.abandon();
  const replies = await Promise.all(calls.map(({ reply }) => reply));
  session.blocked = [];
  if (replies.every((reply) => reply.length > 0)) return replies;
  session.transport.finish();
  return undefined;
}
