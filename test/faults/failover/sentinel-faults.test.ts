import { once } from 'node:events';
import { createServer } from 'node:net';
import { expect, test } from 'vitest';
import { formatAddress } from '../../../src/common/address.js';
import { BUCKET, logged } from '../../support/failover.js';
import { deploy, sharedDeployment } from '../../support/fixtures.js';
import { until } from '../../support/poll.js';
import { Relay } from '../../support/relay.js';

const deployment = sharedDeployment('single');

const flagsFor = (...seeds) => [
  ...['--listen-addr', '127.0.0.1:0', '--single-bucket', BUCKET],
  ...['--sentinel-addr', seeds.map(({ address }) => formatAddress(address)).join()],
];

/** Starts a server that answers each chunk of input with what `reply` returns for it. */
async function scripted(t, reply) {
  const server = createServer((socket) => {
    socket.on('error', () => {});
    socket.on('data', (request) => socket.write(reply(request.toString())));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.onTestFinished(() => void server.close());
  return { address: { host: '127.0.0.1', port: server.address().port } };
}

async function relayed(t) {
  const relay = await Relay.start({ ...deployment.sentinels[0].address });
  t.onTestFinished(() => relay.close());
  return relay;
}

const SUBSCRIBED = '*3\r\n$10\r\npsubscribe\r\n$1\r\n*\r\n:1\r\n';

test.for([
  ['bytes that are not RESP', 'HTTP/1.1 400 Bad Request\r\n\r\n', /RESP/],
  ['a reply of another type', '+OK\r\n', /not a Sentinel's/],
  ['a master with no address', `*1\r\n*2\r\n$4\r\nname\r\n$8\r\n${BUCKET}\r\n`, /not a Sentinel's/],
])('a Sentinel that sends %s counts as unreachable', async ([, bytes, problem], t) => {
  const broken = await scripted(t, (request) => (request.includes('psubscribe') ? SUBSCRIBED : bytes));
  const proxy = await deployment.proxy(flagsFor(broken, ...deployment.sentinels), { instead: true });

  expect((await logged(proxy, 'a Sentinel is unreachable')).problem).toMatch(problem);
  expect(await (await proxy.connect()).call('SET', 'k', 'v')).toBe('OK');
});

test('a subscription that fails as soon as it is made is renewed once for each poll', async (t) => {
  let subscriptions = 0;
  const broken = await scripted(t, (request) => {
    if (request.includes('psubscribe')) subscriptions++;
    if (request.includes('psubscribe')) return SUBSCRIBED;
    return /ping/i.test(request) ? 'not RESP\r\n' : '*0\r\n';
  });
  const relay = await relayed(t);
  await deployment.proxy(flagsFor(broken, relay), { instead: true });

  // The healthy Sentinel's polls measure the time that has passed.
  const polls = () => [...relay.flows].flatMap(({ firstBytes }) => firstBytes.match(/ping/gi) ?? []).length;
  const before = polls();
  await until(() => polls() >= before + 2);
  expect(subscriptions).toBeLessThan(3 * polls());
});

test('both connections to a Sentinel are replaced when they are silently dropped', async (t) => {
  const relay = await relayed(t);
  const proxy = await deployment.proxy(flagsFor(relay), { instead: true });

  expect(relay.forget()).toHaveLength(2);
  await logged(proxy, 'a Sentinel is reachable again');
  const alive = [...relay.flows].filter(({ forgotten }) => !forgotten);
  expect(alive.map(({ firstBytes }) => firstBytes.includes('psubscribe')).sort()).toEqual([false, true]);
});

test('a Sentinel that repeats the arguments of AUTH in its error puts no password in a log or a reply', async () => {
  const own = await deploy('single', { replicas: 0, sentinelConfig: ['rename-command AUTH ""'] });
  const flags = ['--sentinel-password', 'sentinel-s3cret', '--failover-wait', '100ms'];
  const proxy = await own.proxy(flags, { ready: false });

  expect((await logged(proxy, 'a Sentinel is unreachable')).problem).toMatch(/unknown command 'auth'/i);
  const [refusal] = await (await proxy.connect()).pipeline([['PING']]);
  expect(refusal.message).toMatch(/^LOADING .*unknown command/);
  expect(JSON.stringify([proxy.logs, refusal.message])).not.toContain('s3cret');
});
