import { ReplyError } from '../resp/encode.js';
import { fieldOf, framesOf, isError, textOf } from '../resp/frames.js';
import { Call, REPEATABLE } from './call.js';
import type { Connection, PushFilter } from './connection.js';
import { wasRefused } from './resend.js';
import type { Upstream } from './upstream.js';
import { Watchdog } from './watchdog.js';

/** One client's state on a connection, such as subscriptions. It is restored on each reconnect. */
export interface ConnectionState {
  readonly pushFilter: PushFilter | undefined;
  /** Returns the commands that put the state on a new connection. Each must have exactly one reply. */
  restore(): readonly Buffer[] | Promise<readonly Buffer[]>;
  /** Called when the connection that had the state has closed. */
  lost?(): void;
  /** Called when Redis rejects the client's login, or denies a command of the handshake. */
  denied(): void;
}

/** A backend client's current connection, with its handshake, its watchdog and the term in which it was opened. */
export class Link {
  readonly generation: number;
  readonly term: number;
  readonly watchdog: Watchdog;
  /** Resolves when the handshake has succeeded or failed. */
  opened: Promise<void> | undefined = undefined;
  ready = false;
  /**
   * Set once the node may no longer be master. It collects the calls that the node has answered since then,
   * which `decideResends` must see before they are settled.
   */
  unconfirmedCalls: Call[] | undefined = undefined;
  oldMasterTimer: NodeJS.Timeout | undefined = undefined;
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
   * Logs in, selects the database and restores the client's state. Throws a ReplyError if Redis refuses a step. No call
   * may be written until this succeeds, because after a failed SELECT it would run in the wrong database.
   */
  async handshake(opening: readonly Buffer[], state: () => ConnectionState | undefined): Promise<void> {
    const { connection, upstream } = this;
    const [welcome] = await this.exchange(opening);
    connection.id = textOf(fieldOf(welcome as Buffer, 'id') as Buffer);
    if (upstream.initCommand !== undefined) connection.addPrelude(upstream.initCommand);
    connection.pushFilter = state()?.pushFilter;
    await this.exchange((await state()?.restore()) ?? []);
    // Write `initCommand` now. It would otherwise wait for the first call, and count as unanswered until then.
    connection.write();
    if (!(await upstream.confirm(this.term))) throw new Error('the master does not answer');
    if (this.closed) throw new Error('the connection closed');
    this.ready = true;
  }

  /** Closes the connection, and returns its unsettled calls in the order in which they were written. */
  close(): Call[] {
    this.closed = true;
    clearTimeout(this.oldMasterTimer);
    this.watchdog.stop();
    return [...(this.unconfirmedCalls ?? []), ...this.connection.close()];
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
