/** Builds the Fastify application: the routes, and the hooks that apply to all of them. */
import type { RequestListener, Server } from 'node:http';
import { type FastifyInstance, type FastifyReply, fastify } from 'fastify';
import { messageOf } from '../common/errors.js';
import type { HttpOptions } from '../common/options.js';
import { type ClientMemoryLimit, MIN_TRACKED_BYTES } from '../handlers/client-memory-limit.js';
import type { HttpAuth } from './auth.js';
import { addDataRoutes } from './data-routes.js';
import { asHttpError, badRequest, HttpError } from './errors.js';
import { withoutKey } from './fields.js';
import { checkHost, checkOrigin, isFollowedLink, SECURITY_HEADERS } from './guard.js';
import { addProbeRoutes, PROBES } from './probe-routes.js';
import type { StatusSources } from './status-collector.js';
import { StatusCollector } from './status-collector.js';
import { addStatusRoutes } from './status-routes.js';

const METHODS = ['GET', 'POST', 'DELETE'] as const;

export interface AppParts {
  readonly httpAuth: HttpAuth;
  readonly backends: StatusSources;
  readonly mode: string;
  readonly createServer: (handler: RequestListener) => Server;
}

function sendError(reply: FastifyReply, { status, code, message }: HttpError): FastifyReply {
  if (status === 401) reply.header('www-authenticate', 'Basic realm="keyferry", charset="UTF-8"');
  if (status === 503) reply.header('retry-after', '1');
  return reply.code(status).headers(SECURITY_HEADERS).send({ error: message, code });
}

/** Counts a response against `max-total-buffer` until it has been sent, like a Redis client's replies. */
function countAgainstMemoryLimit(
  memoryLimit: ClientMemoryLimit,
  { request, raw: response }: FastifyReply,
  usage: number,
): void {
  const { socket } = request;
  if (socket.destroyed) return;
  const evictable = { usage, evict: () => socket.destroy() };
  const release = (): void => {
    socket.off('close', release);
    memoryLimit.record(evictable, 0);
  };
  socket.once('close', release);
  response.once('finish', release);
  memoryLimit.record(evictable, usage);
}

export async function createApp(options: HttpOptions, parts: AppParts): Promise<FastifyInstance> {
  const { httpAuth, backends, mode } = parts;
  const { meter, memoryLimit, log } = httpAuth.context;
  const names = [...options.allowedHosts, ...('host' in options.listen ? [options.listen.host] : [])];
  const app = fastify({
    serverFactory: parts.createServer,
    bodyLimit: options.maxBodyBytes,
    rewriteUrl: ({ url = '/' }) => withoutKey(url),
    frameworkErrors: (error, _, reply) => void sendError(reply as FastifyReply, badRequest(error.message)),
  });

  // Every content type is accepted, because `curl -d` labels JSON as a form. The Origin check stops forms
  // from other websites.
  app.removeAllContentTypeParsers();
  app.addContentTypeParser('*', { parseAs: 'buffer' }, (_, body, done) => done(null, body));

  app.addHook('onRequest', async ({ headers, method, routeOptions: { url = '' } }) => {
    if (PROBES.includes(url)) return;
    checkHost(headers, names);
    if (!(url === '/' && method === 'GET' && isFollowedLink(headers))) checkOrigin(headers);
  });

  app.addHook('onSend', async (_, reply, payload) => {
    reply.headers(SECURITY_HEADERS);
    if (meter.phase === 'stopping') reply.header('connection', 'close');
    meter.httpResponses[reply.statusCode] = (meter.httpResponses[reply.statusCode] ?? 0) + 1;
    if (typeof payload === 'string' && payload.length >= MIN_TRACKED_BYTES)
      countAgainstMemoryLimit(memoryLimit, reply, payload.length);
  });

  app.setErrorHandler((error, { routeOptions }, reply) => {
    const known = asHttpError(error, options.maxBodyBytes);
    if (known === undefined)
      log.error(
        { route: routeOptions.url, stack: (error as Error).stack },
        'an HTTP request failed unexpectedly',
      );
    return sendError(reply, known ?? new HttpError(500, 'internal', `keyferry failed: ${messageOf(error)}`));
  });

  app.setNotFoundHandler(async ({ url }, reply) => {
    const allowed = METHODS.filter((method) => app.hasRoute({ method, url: url.replace(/\?.*/s, '') }));
    if (allowed.length === 0) throw new HttpError(404, 'no_route', 'no such route');
    reply.header('allow', allowed.join(', '));
    throw new HttpError(405, 'method', `this route takes ${allowed.join(' or ')}`);
  });

  addDataRoutes(app, httpAuth, options);
  const statusCollector = new StatusCollector(backends);
  addProbeRoutes(app, httpAuth.context, statusCollector.reportCache);
  addStatusRoutes(app, httpAuth, statusCollector, mode);
  await app.ready();
  return app;
}
