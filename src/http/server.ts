/** The HTTP listener. Only this folder loads the HTTP libraries, and it is imported only when HTTP is on. */

import { once } from 'node:events';
import { createServer, type RequestListener, type Server, type ServerResponse } from 'node:http';
import { createServer as createHttpsServer, Server as HttpsServer } from 'node:https';
import type { Socket } from 'node:net';
import { formatAddress, type ListenAddress } from '../common/address.js';
import { messageOf } from '../common/errors.js';
import type { HttpOptions, ListenTls, ProxyOptions } from '../common/options.js';
import { atMost } from '../common/wait.js';
import type { Dispatcher } from '../dispatch/dispatcher.js';
import type { ProxyContext } from '../handlers/context.js';
import { isLocal, listen } from '../server/listen.js';
import { createApp } from './app.js';
import { HttpAuth } from './auth.js';
import type { StatusSources } from './status-collector.js';

const MAX_CONNECTIONS = 4096;
/** Longer than the usual 60 s idle timeout of load balancers, so that the load balancer closes first. */
const KEEP_ALIVE_MS = 65_000;
const TIMEOUTS = { headersTimeout: 20_000, requestTimeout: 60_000, keepAliveTimeout: KEEP_ALIVE_MS };
const TLS_HANDSHAKE_MS = 10_000;

export interface HttpParts {
  readonly context: ProxyContext;
  readonly dispatcher: Dispatcher;
  readonly backends: StatusSources;
  /** Resolves when commands can be served. Rejects with a ReplyError when a request must be refused. */
  readonly admit: () => Promise<void>;
}

export interface HttpListener {
  readonly address: ListenAddress;
  /**
   * Uses new certificates for future connections. Whether callers must use TLS, and whether they must show a
   * certificate, does not change.
   */
  renewCertificates(next: ListenTls | undefined): void;
  /** Stops accepting connections, and gives the requests in flight until the deadline. */
  close(deadlineMs: number): Promise<void>;
}

function serverFor(tls: ListenTls | undefined, handler: RequestListener): Server {
  if (tls === undefined) return createServer(TIMEOUTS, handler);
  const { cert, key, clientCa: ca } = tls;
  const secure = { cert, key, ca, requestCert: ca !== undefined, handshakeTimeout: TLS_HANDSHAKE_MS };
  return createHttpsServer({ ...TIMEOUTS, ...secure }, handler);
}

async function bind(server: Server, { listen: wanted, orAnyPort }: HttpOptions): Promise<ListenAddress> {
  try {
    return await listen(server, wanted);
  } catch (error) {
    if (!orAnyPort) throw error;
    return listen(server, { ...wanted, port: 0 });
  }
}

function warnIfOpen({ trustClients, listenTls, http, log }: ProxyOptions, address: string): void {
  if (trustClients)
    log.warn(
      { address },
      '--trust-clients does not apply to HTTP, since other machines can reach this address',
    );
  if (listenTls !== undefined && http?.tls === undefined)
    log.warn({ address }, 'Redis clients must use TLS, but HTTP callers need not; see --http-tls-cert-file');
  else if (listenTls?.clientCa !== undefined && http?.tls?.clientCa === undefined)
    log.warn(
      { address },
      'Redis clients must show a certificate, but HTTP callers need not; see --http-tls-client-ca-file',
    );
}

export async function startHttp(
  http: HttpOptions,
  options: ProxyOptions,
  parts: HttpParts,
): Promise<HttpListener> {
  const { context, dispatcher, backends, admit } = parts;
  const { log, meter } = context;
  const httpAuth = new HttpAuth(context, dispatcher, admit);
  const { server } = await createApp(http, {
    httpAuth,
    backends,
    mode: options.sharding.mode,
    createServer: (handler) => serverFor(http.tls, handler),
  });

  // The sockets are tracked here, because Node's own list omits sockets that are still in their TLS handshake.
  const sockets = new Set<Socket>();
  server.maxConnections = MAX_CONNECTIONS;
  server.on('connection', (socket) => {
    sockets.add(socket);
    socket.on('close', () => sockets.delete(socket));
  });

  // The last response of each connection. Entries are also removed when the socket closes, because a response
  // that is queued behind another gets no close event.
  const answering = new Map<Socket, ServerResponse>();
  server.on(http.tls === undefined ? 'connection' : 'secureConnection', (socket: Socket) =>
    socket.on('close', () => answering.delete(socket)),
  );
  server.on('request', ({ socket }, response) => {
    answering.set(socket, response);
    response.on('close', () => answering.get(socket) === response && answering.delete(socket));
  });

  const address = await bind(server, http);
  server.on('error', (problem) =>
    log.error({ problem: messageOf(problem) }, 'cannot accept an HTTP connection'),
  );
  httpAuth.trusting = isLocal(address);
  if (!isLocal(address)) warnIfOpen(options, formatAddress(address));
  log.info({ address: formatAddress(address), tls: http.tls !== undefined }, 'serving HTTP');
  meter.startSampling();

  return {
    address,
    renewCertificates(next) {
      if (!(server instanceof HttpsServer) || next === undefined) return;
      // A reload that drops the CA is ignored, because Node would then trust its built-in CAs for client certificates.
      if (http.tls?.clientCa !== undefined && next.clientCa === undefined) return;
      server.setSecureContext({ cert: next.cert, key: next.key, ca: next.clientCa });
    },
    async close(deadlineMs) {
      server.close();
      await atMost(
        deadlineMs,
        Promise.all([...answering.values()].map((response) => once(response, 'close'))),
      );
      for (const socket of sockets) socket.destroy();
      meter.close();
    },
  };
}
