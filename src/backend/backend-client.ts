import { messageOf } from '../common/errors.js';
import { quote } from '../common/quote.js';
import { type Flushable, flushBackendLater } from '../io/flush-scheduler.js';
import { socketsPolledRecently } from '../io/last-poll.js';
import { ERROR } from '../resp/bytes.js';
import { ReplyError } from '../resp/encode.js';
import { framesOf, isError, isErrorWith } from '../resp/frames.js';
import { BLOCKING, Call, CallQueue, type Failure, REPEATABLE } from './call.js';
import type { ConnectOptions } from './connect-options.js';
import { Connection, type ConnectionListener, PRELUDE } from './connection.js';
import { type ConnectionSettings, handshakeCommands, transitionCommands } from './connection-settings.js';
import { HeldWrites, mayWrite } from './held-writes.js';
import { Isolation } from './isolation.js';
import { type ConnectionState, Link } from './link.js';
import type { TimeoutTarget } from './reply-timeout.js';
import { applyDecisions, decideResends, lackedReplicas, wasRefused } from './resend.js';
import type { Upstream, UpstreamListener } from './upstream.js';

export type { ConnectionState };

/** How long a former master gets to answer the calls in flight. Its replies show which calls it refused. */
const OLD_MASTER_WAIT_MS = 2000;
/** The waiting calls fail after this many failed attempts to connect to a master that looks healthy. */
const MAX_CONNECT_ATTEMPTS = 3;
const RECONNECT_MS = 250;

const isProtocolError = (call: Call): boolean =>
  call.replyType === ERROR && isErrorWith(call.replyBytes(), 'ERR Protocol error');

/**
 * Sends calls to a bucket's master in order. It reconnects and follows failovers by itself.
 *
 *     send -> waiting -> in flight -> settled
 *                ^              |
 *                +-decideResends+  after a broken connection, a refusal or a new master
 *
 * A call stays in `waiting` until it is about to be written, so that a failover that Sentinel announces in
 * the meantime can still stop it.
 */
export class BackendClient implements Flushable, ConnectionListener, UpstreamListener, TimeoutTarget {
  readonly waiting: CallQueue = new CallQueue();
  private readonly isolation = new Isolation();
  private link: Link | undefined = undefined;
  private state: ConnectionState | undefined = undefined;
  private scheduled = false;
  /** True while the master is checked to decide which calls to resend. No newer call may overtake them. */
  private recovering = false;
  private recoveringCalls: Call[] = [];
  private failedConnects = 0;
  private retryTimer: NodeJS.Timeout | undefined = undefined;
  private closed = false;

  constructor(
    readonly upstream: Upstream,
    /** The settings for each new connection. Code that changes them must update the current one too. */
    public connectionSettings: ConnectionSettings,
    private readonly connectOptions: ConnectOptions,
    /** Whether this backend client carries the calls of many clients. */
    private readonly shared = false,
  ) {
    upstream.watch(this);
  }

  /** The current connection, if it has finished its handshake and may take new calls. */
  get connection(): Connection | undefined {
    return this.link?.ready && this.link.unconfirmedCalls === undefined ? this.link.connection : undefined;
  }

  /** The current connection, if it has finished its handshake, even if it takes no new calls. */
  get readyConnection(): Connection | undefined {
    return this.link?.ready ? this.link.connection : undefined;
  }

  get idle(): boolean {
    return (
      !this.recovering && this.waiting.head === undefined && this.link?.connection.firstCall === undefined
    );
  }

  /** Queues a call, to be written at the end of the turn. Fails the call if it must wait and may not. */
  send(call: Call): void {
    if (!this.upstream.available || this.closed || (this.upstream.holdsWrites && mayWrite(call))) {
      const refusal = this.closed ? this.lostError('it was closed') : this.upstream.hold(call.size);
      if (refusal !== undefined) {
        call.fail('unsent', refusal);
        return;
      }
    }
    this.waiting.push(call);
    this.connectOptions.timeout?.watch(this);
    this.schedule();
  }

  /** Sends a command and waits for its call to settle. */
  ask(request: Buffer, flags = 0): Promise<Call> {
    const [call, settled] = Call.awaited([request], flags);
    this.send(call);
    return settled;
  }

  /**
   * Sets the state to restore on each new connection, and sends nothing on the current connection. While a
   * state is set, this backend client reconnects even if it has no calls.
   */
  setConnectionState(state: ConnectionState | undefined): void {
    this.state = state;
    if (this.link?.ready) this.link.connection.pushFilter = state?.pushFilter;
    if (state !== undefined) this.schedule();
  }

  /**
   * Sends the current connection a change of settings or state that a new connection would get in its
   * handshake. On any failure the connection is closed, so that it never keeps the old state.
   */
  async updateConnection(requests: readonly Buffer[]): Promise<void> {
    const { connection } = this;
    if (connection !== undefined && this.upstream.available) {
      if (requests.length === 0) return;
      const [call, settled] = Call.awaited(requests, REPEATABLE);
      call.onlyOn(connection);
      this.send(call);
      await settled;
      if (!framesOf(call.replyBytes()).some(isError) || this.connection !== connection) return;
    }
    this.disconnect();
    if (this.upstream.available) await this.prepare();
  }

  /** Changes the settings of the current connection and of later connections. */
  applySettings(connectionSettings: ConnectionSettings): Promise<void> {
    const requests = transitionCommands(this.connectionSettings, connectionSettings);
    this.connectionSettings = connectionSettings;
    return requests.length === 0 ? Promise.resolve() : this.updateConnection(requests);
  }

  /** Closes the current connection, which loses the state on it. A later call opens a new connection. */
  disconnect(): void {
    this.lost('the proxy closed it');
  }

  /** Closes the connection for good, and fails every call. */
  close(): void {
    this.closed = true;
    this.state = undefined;
    this.upstream.unwatch(this);
    clearTimeout(this.retryTimer);
    const reason = this.lostError('it was closed');
    for (const call of this.dropLink()) call.fail('unknown', reason);
    this.failWaiting('unsent', reason);
  }

  /** Writes the waiting calls that may be sent now, or starts connecting if there is no connection. */
  flush(): void {
    this.scheduled = false;
    if (this.recovering || this.closed || !this.upstream.available) return;
    if (this.link === undefined) {
      const wanted = this.state !== undefined && this.retryTimer === undefined;
      if (wanted || this.waiting.head !== undefined) this.connect();
      return;
    }
    const { connection } = this;
    if (connection === undefined) return;
    if (!socketsPolledRecently()) {
      this.schedule();
      return;
    }
    const { waiting } = this;
    const held = this.upstream.holdsWrites ? new HeldWrites() : undefined;
    while (waiting.head !== undefined && this.isolation.admits(waiting.head, connection)) {
      const call = waiting.shift() as Call;
      if (call.interceptor?.withdraws(call) || held?.takes(call)) continue;
      // The heartbeat's reply shows that the connection was alive when the command began to block.
      if (call.flags & BLOCKING && !this.link?.watchdog.coversParked) connection.addHeartbeat();
      if (call.beforeWrite !== undefined) call.beforeWrite(connection);
      if (!call.done) connection.add(call);
    }
    held?.returnTo(waiting);
    connection.write();
  }

  replied(call: Call): void {
    const link = this.link as Link;
    if (this.isolation.group !== undefined && link.connection.inFlight.head === undefined) {
      // Redis closes the connection after this error.
      const isFatal = this.isolation.group === call && isProtocolError(call);
      this.isolation.reset();
      this.schedule();
      if (isFatal && link.unconfirmedCalls === undefined) {
        this.disconnect();
        call.settle();
        return;
      }
    }
    if (!link.ready || (link.unconfirmedCalls === undefined && !this.suggestsFailover(call))) {
      call.settle();
      return;
    }
    this.waitForOldMaster(link).push(call);
    if (link.connection.inFlight.head === undefined) this.lost('the server is no longer master');
  }

  /**
   * Handles the timeout of calls in flight. A shared connection stays open for the other clients' calls. A
   * dedicated connection is closed, because its state is no longer known.
   */
  timedOut(): void {
    if (this.shared) this.isolation.blockNewCalls();
    else this.lost('a command timed out');
  }

  lost(reason: string): void {
    const link = this.link;
    if (link === undefined) return;
    const calls = this.dropLink();
    if (!link.ready) {
      // These calls belong to the handshake, so `open` handles their failure.
      for (const call of calls) call.fail('unknown', reason);
      return;
    }
    this.state?.lost?.();
    void this.recover(link, calls, reason);
  }

  upstreamChanged(): void {
    const { link, upstream } = this;
    if (link !== undefined) {
      const first = link.connection.firstCall;
      if (link.generation !== upstream.generation) {
        const shouldWait =
          link.ready && first !== undefined && !(first.flags & BLOCKING) && upstream.oldMasterWasAnswering;
        if (shouldWait) this.waitForOldMaster(link);
        else this.lost('the master was replaced');
      } else if (upstream.failure !== undefined && first !== undefined) {
        this.lost('the master does not answer');
      }
    }
    if (upstream.failure !== undefined) this.failWaiting('unsent', upstream.failure);
    else if (upstream.available) this.schedule();
  }

  prepare(): Promise<void> | undefined {
    if (this.state === undefined || this.recovering || this.upstream.master === undefined) return undefined;
    return (this.link ?? this.connect()).opened;
  }

  unsettled(): Call[] {
    const { link } = this;
    const written = link?.ready ? [...(link.unconfirmedCalls ?? []), ...link.connection.inFlight] : [];
    return [...this.recoveringCalls, ...written, ...this.waiting].filter(
      (call) => !(call.flags & BLOCKING) && call.listener !== PRELUDE,
    );
  }

  abortCalls(): void {
    const reason = this.lostError('keys may have moved while this proxy was cut off');
    const written = this.recoveringCalls.splice(0);
    if (this.link?.ready && this.link.connection.firstCall !== undefined) {
      written.push(...this.dropLink());
      this.state?.lost?.();
      this.schedule();
    }
    for (const call of written) call.fail('unknown', `${reason}; the outcome of the command is unknown`);
    this.failWaiting('unsent', `${reason}; the command had no effect`);
  }

  private suggestsFailover(call: Call): boolean {
    return wasRefused(call) || (lackedReplicas(call) && this.upstream.refusedForReplicas?.() === true);
  }

  private schedule(): void {
    if (this.scheduled) return;
    this.scheduled = true;
    flushBackendLater(this);
  }

  private connect(): Link {
    const { master } = this.upstream;
    if (master === undefined) throw new Error(`bucket ${this.upstream.name} is available with no master`);
    const link = new Link(new Connection(master, this.connectOptions.tls, this), this.upstream);
    link.opened = Promise.resolve().then(() => this.open(link));
    this.link = link;
    return link;
  }

  private async open(link: Link): Promise<void> {
    try {
      await link.handshake(
        handshakeCommands(this.connectionSettings, this.connectOptions.clientName),
        () => this.state,
      );
      this.failedConnects = 0;
      this.schedule();
    } catch (error) {
      if (this.link === link) this.dropLink();
      if (this.link === undefined && !this.closed) await this.handshakeFailed(link, error);
    }
  }

  private async handshakeFailed(link: Link, error: unknown): Promise<void> {
    if (error instanceof ReplyError) {
      const denied = /^(WRONGPASS|NOAUTH)/.test(error.message);
      const message = error.message.startsWith('NOAUTH') ? 'NOAUTH Authentication required.' : error.message;
      this.failWaiting(denied ? 'denied' : 'unsent', message);
      if (denied || message.startsWith('NOPERM')) this.state?.denied();
      this.retryLater();
      return;
    }
    this.recovering = true;
    await this.upstream.verify();
    this.recovering = false;
    if (
      this.upstream.available &&
      this.upstream.term === link.term &&
      ++this.failedConnects >= MAX_CONNECT_ATTEMPTS
    ) {
      this.failedConnects = 0;
      this.failWaiting(
        'unsent',
        `MASTERDOWN cannot connect to bucket ${quote(this.upstream.name)}: ${messageOf(error)}`,
      );
      this.retryLater();
    }
    this.schedule();
  }

  private retryLater(): void {
    if (this.state === undefined || this.retryTimer !== undefined) return;
    this.retryTimer = setTimeout(() => {
      this.retryTimer = undefined;
      this.schedule();
    }, RECONNECT_MS);
  }

  /** Stops writing to a node that may no longer be master. Returns the list that collects its replies. */
  private waitForOldMaster(link: Link): Call[] {
    link.oldMasterTimer ??= setTimeout(() => {
      link.oldMasterTimer = undefined;
      // Only a new term closes the connection here. A script can return the text of a refusal, and that must
      // not cost other clients their replies.
      if (link.term !== this.upstream.term) this.lost('the server is no longer master');
    }, OLD_MASTER_WAIT_MS);
    link.unconfirmedCalls ??= [];
    return link.unconfirmedCalls;
  }

  /** Closes the connection and returns its unsettled calls, in the order in which they were written. */
  private dropLink(): Call[] {
    const link = this.link;
    if (link === undefined) return [];
    this.link = undefined;
    this.isolation.reset();
    return link.close().filter((call) => call.listener !== PRELUDE);
  }

  /** Checks the master after a connection has closed, and then resends or settles each of its calls. */
  private async recover(link: Link, calls: Call[], reason: string): Promise<void> {
    const { upstream } = this;
    const deposed = link.generation !== upstream.generation;
    if (calls.length > 0 && !deposed) {
      this.recovering = true;
      this.recoveringCalls = calls;
      await upstream.verify();
      this.recoveringCalls = [];
      this.recovering = false;
    }

    const newer = this.waiting.takeAll();
    const outage = link.term !== upstream.term || !upstream.available;
    if (!outage) this.isolation.connectionBroke(calls);
    applyDecisions(calls, decideResends(calls, { outage, deposed }), this.lostError(reason), (call) =>
      this.send(call),
    );
    for (const call of newer) this.waiting.push(call);
    this.schedule();
  }

  private failWaiting(failure: Failure, message: string): void {
    for (const call of this.waiting.takeAll()) call.fail(failure, message);
  }

  private lostError(reason: string): string {
    return `ERR lost the connection to bucket ${quote(this.upstream.name)} (${reason})`;
  }
}
