import { randomBytes } from 'node:crypto';
import { expect, onTestFinished, test, vi } from 'vitest';
import { readRights } from '../../../src/tools/check/rights.js';
import { ControlClient } from '../../../src/topology/control-client.js';
import { ask, fallbackControls } from '../../support/fallback.js';
import { sharedDeployment } from '../../support/fixtures.js';
import { until } from '../../support/poll.js';

const deployment = sharedDeployment('single');
const fallback = fallbackControls(deployment);
const UNKNOWN = '-MASTERDOWN the bucket is in fallback, and the proxy does not know this key';
const redis = (...args) => deployment.node().call(...args);
const gets = (keys) => keys.map((key) => `GET ${key}`);

const trackerIds = async () =>
  [...(await redis('CLIENT', 'LIST')).matchAll(/^id=(\d+) .* flags=t /gm)].map(([, id]) => id);

/** Resolves when the one proxy has had the reply to a heartbeat that it sent after this call. */
async function heartbeat() {
  const monitor = await deployment.connect(deployment.node().address);
  await monitor.call('MONITOR');
  for (let seen = 0; seen < 2; ) if (String(await monitor.read()).includes('"commandstats"')) seen++;
  monitor.close();
}

test('what another proxy has deleted is not served, and a new expiry does not bring it back', async () => {
  const { client } = await fallback.start();
  const other = await (await deployment.proxy()).connect();
  await ask(client, 'SET a 1 EX 100', 'SET b 2', 'SET kept 3');
  await ask(other, 'DEL a b');
  await fallback.stopMaster('bucket-1', client);
  expect(await ask(client, 'GET a', 'EXPIRE a 1000', 'PERSIST a', 'SET b 4 KEEPTTL', 'GET kept')).toEqual([
    ...Array(4).fill(UNKNOWN),
    '3',
  ]);
  await fallback.restartMaster('bucket-1', client);
  expect(await redis('KEYS', '*')).toEqual(['kept']);
});

test.each([0, 3])('no change that is made straight to database %i is missed', async (db) => {
  const direct = await deployment.connect(deployment.node().address);
  const changes = {
    deleted: 'UNLINK deleted',
    overwritten: 'SET overwritten new',
    grown: 'APPEND grown er',
    shortened: 'EXPIRE shortened 50',
    renamed: 'RENAME renamed elsewhere',
    moved: 'MOVE moved 5',
    scripted: ['EVAL', 'return redis.call("DEL", "scripted")', '0'],
    read: 'DEL read',
    missing: 'SET missing now',
  };
  const written = Object.keys(changes).slice(0, -2);
  const { client } = await fallback.start();
  await ask(direct, `SELECT ${db}`, 'MSET read old untouched old');
  await ask(
    client,
    `SELECT ${db}`,
    ...written.map((key) => `SET ${key} old`),
    'MGET read untouched',
    'GET missing',
  );
  await fallback.settle();
  await ask(direct, ...Object.values(changes));
  await fallback.stopMaster('bucket-1', client);
  expect(await ask(client, ...gets(Object.keys(changes)), 'GET untouched')).toEqual([
    ...Array(9).fill(UNKNOWN),
    'old',
  ]);
});

test.each(['FLUSHALL', 'FLUSHDB ASYNC', 'SWAPDB 0 1'])(
  'nothing is served from before %s by another client',
  async (line) => {
    const { client } = await fallback.start();
    await client.call('SET', 'before', 'v');
    await redis(...line.split(' '));
    await heartbeat();
    await client.call('SET', 'after', 'v');
    await fallback.stopMaster('bucket-1', client);
    expect(await ask(client, 'GET before', 'GET after')).toEqual([UNKNOWN, 'v']);
  },
);

test('a key that Redis has evicted is unknown', async () => {
  const { client } = await fallback.start();
  await ask(client, 'SET evicted v EX 1000');
  await redis('CONFIG', 'SET', 'maxmemory-policy', 'volatile-ttl', 'maxmemory', 1);
  await until(async () => (await redis('DBSIZE')) === 0);
  await redis('CONFIG', 'SET', 'maxmemory-policy', 'noeviction', 'maxmemory', 0);
  await fallback.stopMaster('bucket-1', client);
  expect(await ask(client, 'GET evicted')).toEqual([UNKNOWN]);
});

test('a remembered value is known to be missing once Redis has let it expire', async () => {
  const { client } = await fallback.start();
  await ask(client, 'SET k v PX 2000');
  await until(async () => (await redis('EXISTS', 'k')) === 0);
  await heartbeat();
  await fallback.stopMaster('bucket-1', client);
  expect(await ask(client, 'GET k', 'EXPIRE k 100')).toEqual([null, 0]);
});

test('a change between a write and its check is noticed', async () => {
  const { client } = await fallback.start();
  const direct = await deployment.connect(deployment.node().address);
  await redis('CLIENT', 'PAUSE', 60_000, 'WRITE');
  const ours = ask(client, 'MSET a old b old c old d old');
  await fallback.writesArePaused();
  const theirs = ask(direct, 'DEL a', 'SET b new', 'APPEND c er');
  await fallback.writesArePaused(2);
  await redis('CLIENT', 'UNPAUSE');
  await Promise.all([ours, theirs]);
  await fallback.stopMaster('bucket-1', client);
  expect(await ask(client, ...gets(['a', 'b', 'c', 'd']))).toEqual([UNKNOWN, UNKNOWN, UNKNOWN, 'old']);
});

test('nothing is served from before the loss of the connection that Redis reports on', async () => {
  const { client } = await fallback.start();
  const direct = await deployment.connect(deployment.node().address);
  await client.call('SET', 'before', 'v');
  const [id] = await trackerIds();
  await ask(direct, `CLIENT KILL ID ${id}`, 'DEL before');
  await until(async () => (await trackerIds()).length === 1);
  await client.call('SET', 'after', 'v');
  await fallback.stopMaster('bucket-1', client);
  expect(await ask(client, 'GET before', 'GET after')).toEqual([UNKNOWN, 'v']);
});

test('nothing is served from a connection that had long been silent when the master went', async () => {
  const { client } = await fallback.start();
  await client.call('SET', 'k', 'v');
  await fallback.settle();
  // To the proxy this looks like five seconds in which it heard nothing.
  const now = performance.now.bind(performance);
  await deployment.node().freeze();
  const spy = vi.spyOn(performance, 'now').mockImplementation(() => now() + 5000);
  onTestFinished(() => spy.mockRestore());
  await deployment.node().kill();
  expect(await fallback.pastTheWait(ask(client, 'PING'))).toEqual(['PONG']);
  expect(await ask(client, 'GET k')).toEqual([UNKNOWN]);
});

test('what was remembered before one outage is not served in the next', async () => {
  const { client } = await fallback.start();
  await client.call('SET', 'k', 'v');
  await fallback.stopMaster('bucket-1', client);
  await fallback.restartMaster('bucket-1', client);
  await redis('DEL', 'k');
  await fallback.stopMaster('bucket-1', client);
  expect(await ask(client, 'GET k')).toEqual([UNKNOWN]);
});

const startAs = async (rules) => {
  await redis('ACL', 'SETUSER', 'own', 'reset', 'on', '>own', '~*', '&*', '+@all', ...rules);
  return fallback.start('--redis-username', 'own', '--redis-password', 'own');
};

test('a user that may DUMP but not GETRANGE remembers strings of every encoding', async () => {
  const values = ['', '7', '-300', '100000', '1'.repeat(15), 'text', 'ab'.repeat(20_000), 'word '.repeat(30)];
  values.push(...[100, 20_000].map((size) => randomBytes(size).toString('base64')));
  const { client } = await startAs(['-getrange', '-get']);
  await ask(client, ...values.map((value, i) => ['SET', `k${i}`, value]), 'SET deleted v');
  await fallback.settle();
  await redis('DEL', 'deleted');
  await fallback.stopMaster('bucket-1', client);
  expect(await ask(client, ...values.map((_, i) => `GET k${i}`), 'GET deleted')).toEqual([
    ...values,
    UNKNOWN,
  ]);
});

test.each(['-client|tracking', '-getrange -dump'])(
  'with %s nothing is remembered, and writes are still taken',
  async (rules) => {
    const { client, proxy } = await startAs(rules.split(' '));
    await client.call('SET', 'k', 'v');
    await until(() => proxy.logs.some(({ msg }) => msg.includes('remembers no values')));
    await fallback.stopMaster('bucket-1', client);
    expect(await ask(client, 'GET k', 'SET k w', 'GET k')).toEqual([UNKNOWN, 'OK', 'w']);
  },
);

test('the check of rights names tracking as one that the fallback can do without', async () => {
  await redis('ACL', 'SETUSER', 'own', 'reset', 'on', '~*', '+@all', '-client|tracking');
  const client = new ControlClient(deployment.node().address, deployment.node().access);
  onTestFinished(() => client.close());
  expect(await readRights(client, 'own', 'bucket', true)).toMatchObject({
    missing: [],
    missingOptional: [{ rule: '+client|tracking' }],
  });
  expect((await readRights(client, 'own', 'bucket', false)).missingOptional).toEqual([]);
});
