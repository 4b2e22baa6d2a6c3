/** A channel's current connection, and the handshake that makes it ready for calls. */
import { ReplyError } from '../resp/encode.js';
import { fieldOf, framesOf, isError, textOf } from '../resp/frames.js';
import { Call, REPEATABLE } from './call.js';
import type { Connection, PushFilter } from './connection.js';
import { wasRefused } from './resend.js';
import type { Upstream } from './upstream.js';
import { Watchdog } from './watchdog.js';

/** State that one client keeps on a connection, and that must be there again on the next one. */
export interface ConnectionState {
  readonly pushFilter: PushFilter | undefined;
  /** The commands that put the state on a new connection. Each has one reply. */
  restore(): readonly Buffer[] | Promise<readonly Buffer[]>;
  /** The connection that had the state is gone. */
  lost?(): void;
  /** Redis no longer allows this client its state. */
  denied(): void;
}

export class Link {
  readonly generation: number;
  readonly term: number;
  readonly watchdog: Watchdog;
  /** Resolves when the handshake has ended, one way or the other. */
  opened: Promise<void> | undefined = undefined;
  ready = false;
  /** Set once the node has shown that it is not master: the calls that it has answered since. */
  doubtful: Call[] | undefined = undefined;
  drainTimer: NodeJS.Timeout | undefined = undefined;
  private closed = false;

  constructor(
    readonly connection: Connection,
    private readonly upstream: Upstream,
  ) {
    this.generation = upstream.generation;
    this.term = upstream.term;
    this.watchdog = new Watchdog(connection.address, upstream.access, {
      socket: () => connection.socket,
      activity: () => connection.activity,
      clientId: () => connection.id,
      heartbeat: () => {
        if (!this.ready || !connection.socket.writable) return;
        connection.addHeartbeat();
        connection.write();
      },
      dead: () => {
        upstream.connectionDied?.();
        connection.abort('it went silent');
      },
    });
  }

  /**
   * No call may be written before this has succeeded: after a failed SELECT it would land in the wrong database.
   * It throws a ReplyError when Redis refuses a step.
   */
  async handshake(opening: readonly Buffer[], state: () => ConnectionState | undefined): Promise<void> {
    const { connection, upstream } = this;
    const [welcome] = await this.exchange(opening);
    connection.id = textOf(fieldOf(welcome as Buffer, 'id') as Buffer);
    if (upstream.greeting !== undefined) connection.addPrelude(upstream.greeting);
    connection.pushFilter = state()?.pushFilter;
    await this.exchange((await state()?.restore()) ?? []);
    // The greeting would otherwise wait for the first call, and count as unanswered until then.
    connection.write();
    if (!(await upstream.confirm(this.term))) throw new Error('the master does not answer');
    if (this.closed) throw new Error('the connection closed');
    this.ready = true;
  }

  /** Returns the calls that are not settled, in the order in which they were written. */
  close(): Call[] {
    this.closed = true;
    clearTimeout(this.drainTimer);
    this.watchdog.stop();
    return [...(this.doubtful ?? []), ...this.connection.close()];
  }

  private async exchange(requests: readonly Buffer[]): Promise<Buffer[]> {
    if (this.closed) throw new Error('the connection closed');
    if (requests.length === 0) return [];
    const [call, settled] = Call.awaited(requests, REPEATABLE);
    this.connection.add(call);
    this.connection.write();
    await settled;
    if (call.failure !== undefined || wasRefused(call)) throw new Error(textOf(call.replyBytes()));
    const replies = framesOf(call.replyBytes());
    const refusal = replies.find(isError);
    if (refusal !== undefined) throw new ReplyError(textOf(refusal));
    return replies;
  }
}
