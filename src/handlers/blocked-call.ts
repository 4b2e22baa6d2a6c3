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

/** Builds the request for each attempt. It may add a prelude, a command to send first, to the connection. */
export type BuildRequest = (connection: ConnectionHandle, elapsedMs: number) => Buffer;

const INTERRUPT_RETRY_MS = 10;
export const UNBLOCKED = error('UNBLOCKED client unblocked via CLIENT UNBLOCK');

/** A command that blocks in Redis, on a dedicated connection. After a failover it blocks again at the new master. */
export class BlockedCall implements BlockedCommand {
  /** The reply. It is empty if the client left before there was a reply, and RETRY if a move interrupted the wait. */
  readonly reply: Promise<Buffer>;
  /** Called as soon as the wait ends, before any further frame from the connection is handled. */
  onEnd: ((reply: Buffer) => void) | undefined;

  private readonly backend: BackendClient;
  private readonly startedAt = performance.now();
  private resolve!: (reply: Buffer) => void;
  private writtenTo: ConnectionHandle | undefined;
  private abandoned = false;
  private interrupted = false;
  private ended = false;
  /** Whether a CLIENT UNBLOCK or a close may be in flight, which would hit the connection's next user. */
  private mustDiscard = false;

  constructor(
    private readonly session: ProxySession,
    private readonly bucket: Bucket,
    flags: number,
    attempt: BuildRequest,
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
   * Half-closes the connection to Redis, as the client has done. The client may still be reading, and Redis still
   * answers if it can do so at once. Otherwise Redis drops the command, which leaves later elements to other clients.
   */
  abandon(): void {
    if (this.abandoned || this.ended) return;
    this.abandoned = true;
    this.mustDiscard = true;
    if (this.connection !== undefined) this.connection.hangUp();
    else if (!this.bucket.available || this.writtenTo !== undefined) this.end(EMPTY);
  }

  async unblock(caller: CommandRunner, withError: boolean): Promise<boolean> {
    const { connection } = this;
    if (this.ended) return false;
    if (connection === undefined) {
      this.end(withError ? UNBLOCKED : nilArray(this.session.protocol));
      return true;
    }
    this.mustDiscard = true;
    const reply = await caller.ask(
      this.bucket,
      request(['CLIENT', 'UNBLOCK', connection.id, withError ? 'ERROR' : 'TIMEOUT']),
    );
    return !isError(reply) && numberOf(reply) === 1;
  }

  /** Ends the wait because its keys are moving. It uses CLIENT UNBLOCK, so an element just popped is not lost. */
  async interrupt(): Promise<void> {
    const control = this.session.context.topology.control(this.bucket);
    this.interrupted = true;
    // The first CLIENT UNBLOCK may reach Redis before the blocking command does.
    for (let { connection } = this; connection !== undefined && !this.ended; connection = this.connection) {
      const { id } = connection;
      this.mustDiscard = true;
      await control.runOnce((redis) => redis.call('CLIENT', 'UNBLOCK', id, 'ERROR')).catch(() => {});
      await atMost(INTERRUPT_RETRY_MS, this.reply);
    }
    // If the command was written to a connection that has broken, `BackendClient` decides whether it may run again.
    if (this.writtenTo === undefined) this.end(RETRY);
  }

  private end(reply: Buffer): void {
    if (this.ended) return;
    this.ended = true;
    this.onEnd?.(reply);
    // Defer this work, because `end` may be called from inside the `BackendClient`.
    queueMicrotask(() => {
      if (this.mustDiscard) this.session.discard(this.backend);
      else this.session.giveBack(this.backend);
      this.resolve(reply);
    });
  }
}

/**
 * Blocks the session on the calls and returns their replies. If the client leaves first, returns undefined
 * and runs no later command.
 */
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
