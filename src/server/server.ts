import { createServer, type Server as NetServer, type Socket } from 'node:net';
import { createServer as createTlsServer, Server as TlsServer } from 'node:tls';
import type { ListenAddress } from '../common/address.js';
import { messageOf } from '../common/errors.js';
import type { ListenTls } from '../common/options.js';
import { atMost } from '../common/wait.js';
import type { Dispatcher } from '../dispatch/dispatcher.js';
import type { ProxyContext } from '../handlers/context.js';
import { error } from '../resp/encode.js';
import { ClientConnection, type ClientHooks } from './client-connection.js';
import { LargeReadThrottle } from './large-read-throttle.js';
import { listen } from './listen.js';

/** The default of Redis's `tcp-keepalive`. */
const KEEP_ALIVE_MS = 300_000;
const TLS_HANDSHAKE_MS = 10_000;

/** Listens for Redis clients, enforces `max-clients`, and creates a `ClientConnection` for each client. */
export class Server implements ClientHooks {
  readonly largeReads: LargeReadThrottle = new LargeReadThrottle();
  private readonly listener: NetServer;
  private readonly clients = new Set<ClientConnection>();
  /** Every socket, including those in their TLS handshake and those being refused. */
  private readonly sockets = new Set<Socket>();
  private lastId = 0;
  private closing = false;
  private onEmpty: (() => void) | undefined;

  constructor(
    private readonly context: ProxyContext,
    readonly dispatcher: Dispatcher,
    private readonly tls: ListenTls | undefined,
    readonly admit: () => Promise<void>,
  ) {
    const options = {
      allowHalfOpen: true,
      noDelay: true,
      keepAlive: true,
      keepAliveInitialDelay: KEEP_ALIVE_MS,
    };
    const accept = (socket: Socket): void => this.accept(socket);
    if (tls === undefined) {
      this.listener = createServer(options, accept);
    } else {
      const { cert, key, clientCa: ca } = tls;
      const secure = { cert, key, ca, requestCert: ca !== undefined, handshakeTimeout: TLS_HANDSHAKE_MS };
      this.listener = createTlsServer({ ...options, ...secure }, accept).on(
        'tlsClientError',
        (problem, socket) => {
          context.log.debug({ problem: messageOf(problem) }, 'a TLS handshake failed');
          socket.destroy();
        },
      );
    }
    // Leave room to send an error to clients over `max-clients`. Node drops any further connection unanswered.
    this.listener.maxConnections = 2 * context.limits.maxClients + 1000;
    this.listener.on('connection', (socket) => {
      this.sockets.add(socket);
      socket.on('close', () => this.sockets.delete(socket));
    });
  }

  async listen(address: ListenAddress): Promise<ListenAddress> {
    const bound = await listen(this.listener, address);
    this.listener.on('error', (problem) =>
      this.context.log.error({ problem: messageOf(problem) }, 'cannot accept a client'),
    );
    return bound;
  }

  /** Replaces the certificates for new clients. Whether TLS and client certificates are required cannot change. */
  renewCertificates(next: ListenTls | undefined): void {
    const { listener, tls } = this;
    if (!(listener instanceof TlsServer) || next === undefined) return;
    // Without a configured CA, Node would accept client certificates from its built-in CAs.
    if (tls?.clientCa !== undefined && next.clientCa === undefined) return;
    listener.setSecureContext({ cert: next.cert, key: next.key, ca: next.clientCa });
  }

  closed(client: ClientConnection): void {
    this.clients.delete(client);
    if (this.clients.size === 0) this.onEmpty?.();
  }

  /** Stops accepting clients, and waits up to `deadlineMs` for the commands already received to be answered. */
  async close(deadlineMs: number): Promise<void> {
    this.closing = true;
    this.listener.close();
    const empty = new Promise<void>((resolve) => {
      this.onEmpty = resolve;
    });
    for (const client of this.clients) client.endInput();
    if (this.clients.size > 0) await atMost(deadlineMs, empty);
    for (const client of this.clients) client.destroy();
    for (const socket of this.sockets) socket.destroy();
  }

  private accept(socket: Socket): void {
    const { sessions, limits, otherWorkers } = this.context;
    socket.on('error', () => {});
    if (otherWorkers === undefined) {
      this.startClient(socket, sessions.size < limits.maxClients ? ++this.lastId : undefined);
      return;
    }
    const closed = new Promise((resolve) => socket.once('close', resolve));
    void otherWorkers.allocateClientId().then((id) => {
      if (id !== undefined) void closed.then(() => otherWorkers.releaseClientId(id));
      this.startClient(socket, id);
    });
  }

  /** Serves a client, or refuses it if `id` is undefined, which means that `max-clients` is reached. */
  private startClient(socket: Socket, id: number | undefined): void {
    const { meter } = this.context;
    // The client may have disconnected while the worker waited for the id.
    if (this.closing || !socket.readable) {
      socket.destroy();
    } else if (id === undefined) {
      meter.rejectedConnections++;
      socket.resume();
      socket.end(error('ERR max number of clients reached'), () =>
        setTimeout(() => socket.destroy(), 100).unref(),
      );
    } else {
      meter.connections++;
      this.clients.add(new ClientConnection(id, socket, this.context, this));
    }
  }
}
