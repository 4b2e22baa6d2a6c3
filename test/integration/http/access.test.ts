import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { pino } from 'pino';
import { expect, onTestFinished, test } from 'vitest';
import { startProxy } from '../../../src/app/proxy.js';
import { proxyOptionsFromArgs } from '../../../src/cli/options-from-args.js';
import { makeTempFolder } from '../../../src/tools/dev/folder.js';
import { CERTIFICATE_REQUIRED, makeCertificates } from '../../support/certificates.js';
import { commands } from '../../support/commands.js';
import { sharedDeployment } from '../../support/fixtures.js';
import { HTTP, httpProxy, httpRequest } from '../../support/http.js';
import { until } from '../../support/poll.js';

const OWN = ['--redis-password', 'secret'];
const ADMIN = { auth: ':secret' };

const deployment = sharedDeployment('single', { redisPassword: 'secret' });
const start = (...flags) => httpProxy(deployment, [...OWN, ...flags]);
const user = (name, rules) =>
  deployment.direct('bucket-1', 'ACL', 'SETUSER', name, 'reset', 'on', ...rules.split(' '));

test('data and status need a Redis password, and metrics and probes do not', async () => {
  const { http } = await start();
  for (const path of ['/', '/status', '/locate?key=k', '/info', '/exists/k', '/keys/*']) {
    for (const more of [{}, { auth: 'default:wrong' }, { headers: { authorization: 'Bearer secret' } }]) {
      const { status, headers } = await http(`GET ${path}`, more);
      expect([path, status, headers['www-authenticate']]).toEqual([
        path,
        401,
        expect.stringMatching(/^Basic/),
      ]);
    }
    expect((await http(`GET ${path}`, ADMIN)).status).toBe(200);
  }
  for (const path of ['/metrics', '/healthz', '/readyz'])
    expect((await http(`GET ${path}`)).status).toBe(200);
});

test("a user's rights apply, and a changed password counts at once", async () => {
  const { http } = await start('--http-allow-flush');
  await user('app', '>pä:ss ~app:* +get +set');
  const as = { auth: 'app:pä:ss' };
  expect((await http('POST /set', { ...as, body: { key: 'app:1', value: 'v' } })).status).toBe(200);
  for (const line of [
    'GET /get/other',
    'DELETE /del/app:1',
    'GET /keys/*',
    'GET /info',
    'POST /flushall',
    'GET /',
    'GET /status',
    'GET /locate?key=app:1',
  ])
    expect(await http(line, as), line).toMatchObject({ status: 403, json: { code: 'permission' } });
  await user('app', '>new ~app:* +get +set');
  expect((await http('GET /get/app:1', as)).status).toBe(401);
  expect((await http('GET /get/app:1', { auth: 'app:new' })).json.value).toBe('v');
});

test('the status shows a user only the keys that it could list and read', async () => {
  const proxy = await start();
  await user('reader', '>pw %R~app:* %W~drop:* +@all');
  await user('monitor', '>pw ~* +@all -scan');
  const client = await proxy.connect();
  await client.pipeline(commands('GET guest; AUTH secret; GET app:1; GET drop:1; GET private'));
  const hotKeys = async (auth) =>
    (await proxy.http('GET /status', { auth })).json.hotKeys?.map(({ key }) => key).sort();
  // A viewer who has been let in before is not kept waiting for a slow Redis, and then sees no hot keys.
  expect(await until(() => hotKeys(':secret'))).toEqual(['app:1', 'drop:1', 'private']);
  expect(await until(() => hotKeys('reader:pw'))).toEqual(['app:1']);
  expect(await hotKeys('monitor:pw')).toBeUndefined();
  expect((await proxy.http('GET /locate?key=private', { auth: 'reader:pw' })).status).toBe(403);
  expect((await proxy.http('GET /locate?key=app:1', { auth: 'reader:pw' })).status).toBe(200);
});

test('--trust-clients applies to HTTP only on a local address', async () => {
  const folder = makeTempFolder();
  onTestFinished(() => folder.remove());
  const statusOn = async (address) =>
    (await (await start('--trust-clients', '--http-addr', address)).http('GET /exists/k')).status;
  expect(await statusOn('127.0.0.1:0')).toBe(200);
  expect(await statusOn(join(folder.path, 'http.sock'))).toBe(200);
  expect(await statusOn('0.0.0.0:0')).toBe(401);
});

test('a request must be addressed to an IP address, localhost or an allowed name', async () => {
  const { http } = await start('--http-allowed-host', 'Redis.example.test');
  const statusFor = async (host, path = '/metrics') =>
    (await http(`GET ${path}`, { ...ADMIN, headers: { host } })).status;
  for (const host of ['localhost:1', '192.0.2.1', '[::1]:80', 'redis.EXAMPLE.test.:8080'])
    expect(await statusFor(host), host).toBe(200);
  for (const host of ['other.test', '127.0.0.1.other.test', 'localhost:80@other.test']) {
    for (const path of ['/', '/metrics', '/exists/k']) expect(await statusFor(host, path), host).toBe(403);
  }
  expect(await statusFor('other.test', '/readyz')).toBe(200);
});

test('a request from a page of another origin is refused, but a link to the status page works', async () => {
  const { http, url } = await start();
  const write = (headers) => http('POST /set', { ...ADMIN, headers, body: { key: 'origin', value: 'v' } });
  const foreign = [
    { origin: 'http://other.test' },
    { origin: 'null' },
    { origin: 'http://127.0.0.1:1' },
    { 'sec-fetch-site': 'same-site' },
  ];
  for (const headers of foreign) expect((await write(headers)).json.code).toBe('origin');
  expect(await deployment.direct('bucket-1', 'EXISTS', 'origin')).toBe(0);
  expect((await write({ origin: url, 'sec-fetch-site': 'same-origin' })).status).toBe(200);

  const headers = {
    'sec-fetch-site': 'cross-site',
    'sec-fetch-mode': 'navigate',
    'sec-fetch-dest': 'document',
  };
  const page = await http('GET /', { ...ADMIN, headers });
  expect([page.status, page.headers['content-security-policy']]).toEqual([
    200,
    expect.stringContaining("default-src 'none'"),
  ]);
  expect((await http('GET /get/origin', { ...ADMIN, headers })).status).toBe(403);
});

test('HTTPS can require a client certificate, and a reload renews the certificates', async () => {
  const [first, second] = await Promise.all([makeCertificates(), makeCertificates()]);
  onTestFinished(() => Promise.all([first.remove(), second.remove()]));
  const flagsOf = ({ server, ca }) => [
    '--http-tls-cert-file',
    server.cert,
    '--http-tls-key-file',
    server.key,
    '--http-tls-client-ca-file',
    ca,
  ];
  const tlsOf = ({ client }) =>
    Object.fromEntries(Object.entries(client).map(([name, path]) => [name, readFileSync(path)]));
  const proxy = await start(...flagsOf(first));
  expect((await proxy.http('GET /healthz', { tls: tlsOf(first) })).status).toBe(200);
  await expect(proxy.http('GET /healthz', { tls: { ca: tlsOf(first).ca } })).rejects.toThrow(
    CERTIFICATE_REQUIRED,
  );
  await expect(proxy.http('GET /healthz')).rejects.toMatchObject({ code: 'ECONNRESET' });

  await proxy.reload(
    proxyOptionsFromArgs(
      [...deployment.flags, ...OWN, ...HTTP, ...flagsOf(second)],
      pino({ level: 'silent' }),
    ),
  );
  expect((await proxy.http('GET /healthz', { tls: tlsOf(second) })).status).toBe(200);
  await expect(proxy.http('GET /healthz', { tls: tlsOf(first) })).rejects.toThrow(
    /certificate signature failure|unable to verify|self.signed certificate/,
  );
});

test('responses that are never read count against max-total-buffer', async () => {
  const proxy = await start('--max-total-buffer', '20mb');
  await deployment.direct('bucket-1', 'SET', 'large', 'x'.repeat(12e6));
  const sockets = [0, 1].map(() => connect(proxy.httpAddress).on('error', () => {}));
  const request = `GET /get/large HTTP/1.1\r\nHost: localhost\r\nAuthorization: Basic ${btoa(':secret')}\r\n\r\n`;
  const buffered = async () =>
    Number(/^keyferry_buffered_bytes (\d+)/m.exec((await proxy.http('GET /metrics')).text)[1]);
  sockets[0].write(request);
  await until(async () => (await buffered()) > 12e6);
  sockets[1].write(request);
  await once(sockets[1], 'readable');
  expect(await buffered()).toBeLessThan(13e6);
  for (const socket of sockets) socket.destroy();
  await until(async () => (await buffered()) === 0);
});

test('a taken HTTP port stops the start with a clear message', async () => {
  const { httpAddress } = await start();
  await expect(start('--http-addr', `127.0.0.1:${httpAddress.port}`)).rejects.toThrow(
    /cannot listen on .* already in use/,
  );
});

test('in keyferry dev a taken HTTP port gives way to a free one', async () => {
  const { httpAddress: taken } = await start();
  const options = proxyOptionsFromArgs([...deployment.flags, ...OWN, ...HTTP], pino({ level: 'silent' }));
  const proxy = await startProxy({ ...options, http: { ...options.http, listen: taken, orAnyPort: true } });
  onTestFinished(() => proxy.close(0));
  expect(proxy.httpAddress.port).not.toBe(taken.port);
  expect((await httpRequest(proxy.httpAddress, 'GET /healthz')).status).toBe(200);
});
