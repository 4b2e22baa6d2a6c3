import { once } from 'node:events';
import { request as plainRequest } from 'node:http';
import { request as secureRequest } from 'node:https';
import { chromium } from 'playwright-core';
import { findBrowser } from '../../scripts/setup/tools.mjs';

export const HTTP = ['--http-addr', '127.0.0.1:0'];

/**
 * One request on a new connection, with the path and the headers exactly as given. `line` is such as "GET /info".
 * A `body` that is not text or bytes is sent as JSON. `tls` are options of tls.connect.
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

/** A proxy in this process with HTTP on. Its `http` is `httpRequest` for that listener. */
export async function httpProxy(deployment, flags = [], options = {}) {
  const proxy = await deployment.proxy([...(flags.includes('--http-addr') ? [] : HTTP), ...flags], options);
  const address = proxy.httpAddress.path
    ? proxy.httpAddress
    : { host: '127.0.0.1', port: proxy.httpAddress.port };
  return {
    ...proxy,
    url: `http://127.0.0.1:${address.port}`,
    http: (line, more) => httpRequest(address, line, more),
  };
}

/** Each series of /metrics, by its name and labels without the `keyferry_` in front. */
export async function metricsOf(proxy) {
  const { text } = await proxy.http('GET /metrics');
  return Object.fromEntries(
    [...text.matchAll(/^keyferry_(.*) (\S+)$/gm)].map(([, name, value]) => [name, Number(value)]),
  );
}

export const launchBrowser = (args = []) =>
  chromium.launch({
    executablePath: findBrowser(),
    args: [
      '--disable-gpu',
      '--disable-quic',
      '--disable-background-networking',
      '--disable-component-update',
      ...args,
    ],
  });
