import { once } from 'node:events';
import { request as plainRequest } from 'node:http';
import { request as secureRequest } from 'node:https';

export const HTTP = ['--http-addr', '127.0.0.1:0'];

/**
 * Sends one request on a new connection, with the path and the headers exactly as given. `line` has the form "GET
 * /info". A `body` that is not text or bytes is sent as JSON. `tls` are options of tls.connect.
 */
export async function httpRequest(address, line, { body, headers, auth, tls } = {}) {
  const [, method, path] = /^(\S+) (.*)$/.exec(line);
  const target = address.path ? { socketPath: address.path } : address;
  const request = (tls ? secureRequest : plainRequest)({
    ...target,
    ...tls,
    method,
    path,
    headers,
    auth,
    agent: false,
  });
  request.end(typeof body === 'object' && !Buffer.isBuffer(body) ? JSON.stringify(body) : body);
  const [response] = await once(request, 'response');
  const text = Buffer.concat(await response.toArray()).toString();
  const json = response.headers['content-type']?.includes('json') ? JSON.parse(text) : undefined;
  return { status: response.statusCode, headers: response.headers, text, json };
}

/** Each series of /metrics, by its name and labels without the `keyferry_` in front. */
export async function metricsOf(proxy) {
  const { text } = await proxy.http('GET /metrics');
  return Object.fromEntries(
    [...text.matchAll(/^keyferry_(.*) (\S+)$/gm)].map(([, name, value]) => [name, Number(value)]),
  );
}

/** Starts a proxy with HTTP on. */
export const httpProxy = (deployment, flags = [], options = {}) =>
  deployment.proxy([...(flags.includes('--http-addr') ? [] : HTTP), ...flags], options);
