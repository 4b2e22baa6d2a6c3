import { readFileSync } from 'node:fs';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { createRedis } from '../../../src/topology/redis-client.js';
import {
  CERTIFICATE_REQUIRED,
  type Certificates,
  CLOSED_AFTER_HANDSHAKE,
  makeCertificates,
} from '../../support/certificates.js';
import { MANUAL_FAILOVER, replicated } from '../../support/failover.js';
import { deploy } from '../../support/fixtures.js';
import { until } from '../../support/poll.js';

let trusted: Certificates;
let foreign: Certificates;
let named: Certificates;

beforeAll(async () => {
  [trusted, foreign, named] = await Promise.all([
    makeCertificates(),
    makeCertificates(),
    makeCertificates('DNS:localhost'),
  ]);
});
afterAll(() => Promise.all([trusted, foreign, named].map((certificates) => certificates.remove())));

const towards = (server, { ca, cert, key }) => [
  `--${server}-tls`,
  `--${server}-tls-ca-file=${ca}`,
  ...(cert ? [`--${server}-tls-cert-file=${cert}`, `--${server}-tls-key-file=${key}`] : []),
];
const towardsBoth = (files) => [...towards('redis', files), ...towards('sentinel', files)];
const showing = ({ cert, key }) => ({
  ca: readFileSync(trusted.ca),
  cert: readFileSync(cert),
  key: readFileSync(key),
});

/** Starts a proxy with these flags, and waits until what it says that it is waiting for matches `pattern`. */
async function expectWaiting(deployment, flags, pattern) {
  const { logs } = await deployment.proxy(flags, { ready: false });
  await until(() => logs.some(({ msg, problem }) => msg.startsWith('waiting for') && pattern.test(problem)), {
    what: `a wait for ${pattern}`,
  });
  expect(logs.map(({ msg }) => msg)).not.toContain('ready');
}

describe('TLS towards clients', () => {
  const serving = () => ['--tls-cert-file', trusted.server.cert, '--tls-key-file', trusted.server.key];

  test('large values and a half-close pass, and a plain client is dropped', async () => {
    const proxy = await (await deploy('single')).proxy(serving());
    await expect((await proxy.connect()).call('PING')).rejects.toThrow('the connection closed');

    const client = await proxy.connect({ ca: readFileSync(trusted.ca) });
    const value = 'abcdefg'.repeat(500_000);
    const replies = client.pipeline([
      ['SET', 'k', value],
      ['GET', 'k'],
    ]);
    client.socket.end();
    expect((await replies)[1] === value).toBe(true);
    await client.closed;
  });

  test('with tls-client-ca-file only a certificate from that authority gets in', async () => {
    const proxy = await (await deploy('single')).proxy([...serving(), '--tls-client-ca-file', trusted.ca]);
    const ping = async (tls) => (await proxy.connect(tls)).call('PING');

    await expect(ping({ ca: readFileSync(trusted.ca) })).rejects.toThrow(CERTIFICATE_REQUIRED);
    await expect(ping(showing(foreign.client))).rejects.toThrow(CLOSED_AFTER_HANDSHAKE);
    expect(await ping(showing(trusted.client))).toBe('PONG');
  });
});

describe('TLS towards Redis and Sentinel', () => {
  test('with client certificates and host names, it holds through a failover', async () => {
    const tls = { ...named.server, requireClientCert: true };
    const deployment = await deploy('multi', {
      ...MANUAL_FAILOVER,
      buckets: ['bucket-1'],
      tls,
      host: 'localhost',
    });
    const client = await (await deployment.proxy(towardsBoth(named.client))).connect();
    const value = 'abcdefg'.repeat(500_000);
    await client.pipeline([
      ['SET', 'k', value],
      ['WAIT', 1, 0],
    ]);

    const { port } = (await deployment.topology.failover('bucket-1')).address;
    expect((await client.call('GET', 'k')) === value).toBe(true);
    expect(await client.call('SENTINEL', 'GET-MASTER-ADDR-BY-NAME', 'bucket-1')).toEqual([
      'localhost',
      `${port}`,
    ]);
  });

  test('a control connection that fails twice is closed, and throws nothing', async () => {
    const { address } = (await deploy('single', { tls: trusted.server })).node();
    const redis = createRedis({ ...address, tls: { ca: readFileSync(trusted.ca) }, retryStrategy: null });
    const errors = [];
    redis.on('error', ({ message }) => errors.push(message));
    await redis.ping();

    // A TLS socket reports each alert and each bad record as an error of its own, and stays open.
    const { stream } = redis;
    stream.emit('error', new Error('first'));
    expect(() => stream.emit('error', new Error('second'))).not.toThrow();
    await until(() => redis.status === 'end');
    expect(errors).toEqual(['first']);
  });

  test('each side verifies the authority by itself, unless told not to', async () => {
    const deployment = await deploy('single', { tls: trusted.server });
    const [good, bad] = [{ ca: trusted.ca }, { ca: foreign.ca }];
    await expectWaiting(
      deployment,
      [...towards('redis', good), ...towards('sentinel', bad)],
      /^no Sentinel.*certificate/,
    );
    await expectWaiting(
      deployment,
      [...towards('redis', bad), ...towards('sentinel', good)],
      /^127.*certificate/,
    );

    const proxy = await deployment.proxy([
      ...towardsBoth(bad),
      '--redis-tls-verify=no',
      '--sentinel-tls-verify=no',
    ]);
    expect(await (await proxy.connect()).call('PING')).toBe('PONG');
  });

  test('a certificate for another name is refused', async () => {
    const deployment = await deploy('single', { tls: named.server, host: 'localhost' });
    const flags = deployment.flags.map((flag) => flag.replace('localhost', '127.0.0.1'));
    const { logs } = await deployment.proxy([...flags, ...towardsBoth(named.client)], {
      instead: true,
      ready: false,
    });
    await until(() => logs.some(({ problem }) => /does not match certificate's altnames/.test(problem)));
  });

  test('a server that wants a client certificate is not reached without one', async () => {
    const deployment = await deploy('single', { tls: { ...trusted.server, requireClientCert: true } });
    await expectWaiting(
      deployment,
      [...towards('redis', { ca: trusted.ca }), ...towards('sentinel', trusted.client)],
      /^127/,
    );
  });

  test('IPv6 works on every side, through a failover', async () => {
    const deployment = await deploy('single', { ...MANUAL_FAILOVER, host: '::1', tls: trusted.server });
    const proxy = await deployment.proxy(
      [...deployment.flags.with(1, '[::1]:0'), ...towardsBoth(trusted.client)],
      { instead: true },
    );
    const client = await proxy.connect();
    expect(await client.call('INCR', 'n')).toBe(1);
    await replicated(deployment);
    await deployment.topology.failover('bucket-1');
    expect(await client.call('INCR', 'n')).toBe(2);
  });
});
