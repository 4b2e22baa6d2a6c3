import type { Socket } from 'node:net';
import { Call } from '../backend/call.js';
import type { Login } from '../backend/connection-settings.js';
import { formatAddress } from '../common/address.js';
import { EMPTY } from '../common/bytes.js';
import type { Dispatcher } from '../dispatch/dispatcher.js';
import type { ProxyContext, ProxySession } from '../handlers/context.js';
import { auth } from '../handlers/local/connection.js';
import { type Flushable, flushClientLater } from '../io/flush-scheduler.js';
import type { Bytes } from '../resp/encode.js';
import { isError, textOf } from '../resp/frames.js';
import { RequestFrame } from '../resp/request-frame.js';
import type { ClientTransport } from '../session/interfaces.js';
import { Session } from '../session/session.js';
import { fromRedis, HttpError } from './errors.js';

/** Parses the Basic credentials of an Authorization header. An empty name stands for Redis's default user. */
export function basicLogin(header: string | undefined): Login | undefined {
  if (header === undefined) return undefined;
  const encoded = /^basic +([a-z\d+/]+=*)$/i.exec(header)?.[1] ?? '';
  const [, user, password] = /^([^:]*):(.*)$/s.exec(Buffer.from(encoded, 'base64').toString('latin1')) ?? [];
  if (password === undefined)
    throw new HttpError(401, 'auth', 'expected Basic credentials: a Redis user and its password');
  return { user: user || 'default', password };
}

/**
 * One HTTP request as a client of the proxy. Its commands take the same path as a Redis client's, one at a
 * time. The session has no client id, because it has no connection to list or kill.
 */
export class HttpSession implements ClientTransport, Flushable {
  readonly session: ProxySession;
  readonly address: string;
  readonly localAddress: string;
  readonly localPort: number;
  readonly isUnixSocket = false;
  readonly hasLeft = false;
  readonly inputSize = 0;
  readonly outputSize = 0;

  private scheduled = false;
  private onReply: ((reply: Buffer | undefined) => void) | undefined = undefined;

  constructor(
    context: ProxyContext,
    private readonly dispatcher: Dispatcher,
    socket: Socket,
  ) {
    this.address = formatAddress({ host: socket.remoteAddress ?? 'unix', port: socket.remotePort ?? 0 });
    this.localPort = socket.localPort ?? 0;
    this.localAddress = formatAddress({ host: socket.localAddress ?? 'unix', port: this.localPort });
    this.session = new Session(0, this, context);
  }

  /** Has Redis check the request's password. This AUTH is not counted in the command metrics. */
  async signIn(login: Login | undefined): Promise<void> {
    const { session } = this;
    const { commands, lendLogin, authProbe } = session.context;
    if (login === undefined) {
      session.authenticated = lendLogin() !== undefined || (await authProbe.isOpen());
      if (!session.authenticated)
        throw new HttpError(401, 'auth', 'give a Redis user and its password as Basic credentials');
      return;
    }
    const frame = RequestFrame.of(['AUTH', login.user, login.password]);
    const spec = commands.table.find(frame);
    if (spec === undefined) throw new HttpError(401, 'auth', 'Redis has no AUTH command');
    await auth(session, { spec, frame }, Call.awaited([EMPTY])[0]);
  }

  /** Runs a command and returns its RESP2 reply. Throws an HttpError for an error reply. */
  async run(...args: Bytes[]): Promise<Buffer> {
    const pending = this.dispatcher.pendingSubscriptions;
    if (pending.newest !== 0) await pending.whenPassed(pending.newest);
    const reply = await new Promise<Buffer | undefined>((resolve) => {
      this.onReply = resolve;
      const frames = [RequestFrame.of(args)];
      this.dispatcher.runAvailable(this.session, { nextRequest: () => frames.pop() });
    });
    if (reply === undefined) throw new HttpError(500, 'internal', 'keyferry failed; its log says why');
    if (isError(reply)) throw fromRedis(textOf(reply));
    return reply;
  }

  close(): void {
    this.session.dropState();
    this.session.context.sharedConnections.release(this.session.shared);
  }

  wake(): void {
    if (this.scheduled) return;
    this.scheduled = true;
    flushClientLater(this);
  }

  flush(): void {
    this.scheduled = false;
    const { session } = this;
    const slot = session.replies.tail;
    if (session.isPaused || !slot?.done) return;
    const reply = slot.replyBytes();
    session.replies.takeReady(false);
    session.useDefaultConnections();
    this.onReply?.(reply);
  }

  /** Does nothing, because no route subscribes or turns on tracking. */
  push(): void {}

  changeSubscriptions(work: () => Promise<Buffer>): Promise<Buffer> {
    return work();
  }

  /** Does nothing. It is called when Redis has refused the login, and the error reply then ends the request. */
  finish(): void {}

  destroy(): void {
    this.onReply?.(undefined);
  }
}
