import { expect, test } from 'vitest';
import { proxyOptionsFromArgs } from '../../../src/cli/options-from-args.js';
import { ask, fallbackControls, infoOf } from '../../support/fallback.js';
import { sharedDeployment } from '../../support/fixtures.js';
import { until } from '../../support/poll.js';

const deployment = sharedDeployment('multi', { buckets: ['bucket-1', 'bucket-2'] });
const fallback = fallbackControls(deployment);
const on = (name, ...args) => deployment.node(name).call(...args);

async function place(bucket, ...keys) {
  for (const key of keys) await deployment.place(key, bucket);
}

test.each(['262144', '0'])(
  'one bucket is in fallback and the other goes on, with %s locations cached',
  async (size) => {
    await place('bucket-1', 'd1', 'd2', 'd3', 'unseen');
    await place('bucket-2', 'u1', 'u2');
    const { client } = await fallback.start('--cache-size', size);
    await fallback.stopMaster('bucket-1', client);

    const script = [
      'SET d3 1',
      'SET d3 2',
      'GET d3',
      'MSET d1 a u1 b d2 c u2 d',
      'MGET u1 d1 nowhere d2',
      'INCR new',
    ];
    expect(await ask(client, ...script)).toEqual(['OK', 'OK', '2', 'OK', ['b', 'a', null, 'c'], 1]);
    expect(await ask(client, 'EXISTS d1 u1 nowhere', 'DEL d2 u2', 'MGET u1 unseen', 'MSET u1 1 d1')).toEqual([
      2,
      2,
      expect.stringContaining('does not know this key'),
      expect.stringContaining('wrong number of arguments'),
    ]);
    expect(await on('bucket-2', 'MGET', 'u1', 'u2', 'new', 'd1')).toEqual(['b', null, '1', null]);
    expect(await infoOf(client)).toMatchObject({ buckets: '1', backlog_entries: '3' });
    await fallback.restartMaster('bucket-1', client);
    expect(await on('bucket-1', 'MGET', 'd1', 'd2', 'd3')).toEqual(['a', null, '2']);
  },
);

test('without the locator, keys that exist go to Redis and new ones wait on disk', async () => {
  await place('bucket-1', 'cached');
  await place('bucket-2', 'old');
  await on('bucket-2', 'SET', 'old', 'x');
  const { client } = await fallback.start();
  await client.call('INCR', 'cached');
  await fallback.stopMaster('locator', client);
  expect(await ask(client, 'INCR cached', 'SET new v', 'DEL old', 'DEL never', 'MGET new cached')).toEqual([
    2,
    'OK',
    1,
    0,
    ['v', '2'],
  ]);

  await fallback.restartMaster('locator', client);
  expect(await on(await on('locator', 'GET', 'loc:new'), 'GET', 'new')).toBe('v');
  expect(await on('bucket-2', 'GET', 'old')).toBe(null);
  expect(await on('locator', 'GET', 'loc:never')).toBe(null);
});

test('a split command that was waiting is taken, unless part of it has run', async () => {
  await place('bucket-1', 'd1', 'd2', 'd3');
  await place('bucket-2', 'u1');
  const started = await fallback.start();
  const { client } = started;
  await ask(client, 'MSET d1 0 d2 0 d3 0 u1 0');
  expect(
    await fallback.askWhileWaiting('bucket-1', started, 'MSET d1 a d2 b', 'MSET d3 c u1 d', 'MGET d1 d2'),
  ).toEqual(['OK', expect.stringMatching(/^-MASTERDOWN/), ['a', 'b']]);
  expect(await on('bucket-2', 'GET', 'u1')).toBe('d');
  expect(await ask(client, 'FLUSHALL', 'GET u1')).toEqual([expect.stringContaining('needs Redis'), 'd']);
});

test('a split command that was waiting for the locator is taken', async () => {
  expect(
    await fallback.askWhileWaiting('locator', await fallback.start(), 'MSET a 1 b 2', 'MGET a b'),
  ).toEqual(['OK', ['1', '2']]);
});

test('a backlog follows a key that has moved, across a start with no locator', async () => {
  await place('bucket-1', 'k');
  const { client, proxy, folder } = await fallback.start();
  await fallback.stopMaster('bucket-1', client);
  await client.call('SET', 'k', 'v');
  await proxy.close(0);
  await place('bucket-2', 'k');
  await fallback.stopMaster('locator');

  const next = await (await deployment.proxy(fallback.flags(folder), { ready: false })).connect();
  expect(await ask(next, 'GET k', 'SET k w', 'PING')).toEqual(['v', 'OK', 'PONG']);
  await deployment.node('bucket-1').restart();
  await fallback.restartMaster('locator', next);
  expect([await on('bucket-1', 'GET', 'k'), await on('bucket-2', 'GET', 'k')]).toEqual([null, 'w']);
});

test('a bucket whose users were never seen is not served by the fallback', async () => {
  // Until some proxy has seen every bucket, any new key might be in the one that is down.
  await (await deployment.proxy()).close(0);
  await place('bucket-1', 'k');
  await fallback.stopMaster('bucket-1');
  const client = await (await deployment.proxy(fallback.flags(fallback.folder()))).connect();
  await until(async () => (await infoOf(client)).state === 'active');
  expect(await ask(client, 'SET k v', 'INCR new')).toEqual([expect.stringContaining('cannot tell'), 1]);
});

test('cluster mode refuses the setting', () => {
  const flags = ['--mode', 'cluster', '--redis-addr', '127.0.0.1:1', '--fallback-dir', fallback.folder()];
  expect(() => proxyOptionsFromArgs(flags, undefined)).toThrow(/fallback-dir.*not in cluster mode/);
});
