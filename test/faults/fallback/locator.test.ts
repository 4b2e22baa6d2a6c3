import { expect, test } from 'vitest';
import { ask, fallbackControls, infoOf } from '../../support/fallback.js';
import { sharedDeployment } from '../../support/fixtures.js';
import { until } from '../../support/poll.js';

const deployment = sharedDeployment('multi', { buckets: ['bucket-1', 'bucket-2'] });
const fallback = fallbackControls(deployment);
const on = (name, ...args) => deployment.node(name).call(...args);
const refused = (reason) => expect.stringMatching(new RegExp(`^-MASTERDOWN .*${reason}`));

/** A client of a proxy with no fallback, which has set these keys and so has their locations cached. */
async function otherProxy(keysByBucket) {
  const client = await (await deployment.proxy()).connect();
  for (const [bucket, keys] of Object.entries(keysByBucket)) {
    for (const key of keys) {
      await deployment.place(key, bucket);
      await client.call('SET', key, 'old');
    }
  }
  return client;
}

test.each(['262144', '0'])(
  'with only the locator down and %s locations cached, a newer write stays',
  async (size) => {
    const other = await otherProxy({
      'bucket-1': ['set', 'timed', 'm1'],
      'bucket-2': ['deleted', 'm2', 'unset'],
    });
    const { client } = await fallback.start('--cache-size', size);
    await fallback.stopMaster('locator', client);
    expect(
      await ask(
        client,
        'SET set ours',
        'DEL deleted',
        'SET unset ours',
        'EXPIRE timed 50',
        'MSET m1 a new b m2 c',
      ),
    ).toEqual(['OK', 1, 'OK', 1, 'OK']);
    expect(
      await ask(other, 'MGET set m1 m2', 'MSET set newer deleted newer timed newer', 'DEL unset'),
    ).toEqual([['ours', 'a', 'c'], 'OK', 1]);
    const read = ['MGET set deleted timed unset new m2 never', 'TTL timed'];
    const expected = [['newer', 'newer', 'newer', null, 'b', 'c', null], -1];
    expect(await ask(client, ...read)).toEqual(expected);
    await fallback.restartMaster('locator', client);
    expect(await ask(other, ...read)).toEqual(expected);
  },
);

test('commands that were waiting for the locator go to the bucket that has their key', async () => {
  const other = await otherProxy({ 'bucket-2': ['k'] });
  const started = await fallback.start();
  expect(
    await fallback.askWhileWaiting('locator', started, 'SET k 1', 'GET k', 'MSET k 2 new 3', 'MGET k new'),
  ).toEqual(['OK', '1', 'OK', ['2', '3']]);
  expect(await other.call('SET', 'k', 'newer', 'GET')).toBe('2');
  expect(await infoOf(started.client)).toMatchObject({ backlog_entries: '1' });
});

test('a write to a key that no bucket had gives way to one that has made the key since', async () => {
  const keys = ['set', 'deleted', 'brief', 'rewritten', 'read'];
  const other = await otherProxy({ 'bucket-2': keys });
  await other.call('DEL', ...keys);
  const { client, proxy, folder } = await fallback.start();
  await fallback.stopMaster('locator', client);
  await ask(
    client,
    'MSET set ours rewritten ours read ours',
    'EXPIRE set 50',
    'DEL deleted',
    'SET brief ours PX 1',
  );
  await other.call('MSET', ...keys.flatMap((key) => [key, 'newer']));
  expect(await ask(client, 'GET read', 'SET rewritten newest')).toEqual(['newer', 'OK']);
  await proxy.close(0);

  await deployment.node('locator').restart();
  const next = await (await deployment.proxy(fallback.flags(folder))).connect();
  await until(async () => (await infoOf(next)).state === 'standby');
  expect(await on('bucket-2', 'MGET', ...keys)).toEqual(['newer', 'newer', 'newer', 'newest', 'newer']);
  expect(await on('bucket-2', 'TTL', 'set')).toBe(-1);
});

test('with a bucket down too, a replay overwrites only what that bucket has', async () => {
  const other = await otherProxy({ 'bucket-1': ['down'], 'bucket-2': ['up', 'later'] });
  await other.call('DEL', 'later');
  const { client } = await fallback.start();
  await fallback.stopMaster('bucket-1', client);
  await fallback.stopMaster('locator', client);
  expect(await ask(client, 'GET down', 'MSET down ours up ours later ours')).toEqual([
    refused('does not know'),
    'OK',
  ]);
  await other.call('MSET', 'up', 'newer', 'later', 'newer');
  await deployment.node('bucket-1').restart();
  await fallback.restartMaster('locator', client);
  expect(await on('bucket-1', 'GET', 'down')).toBe('ours');
  expect(await on('bucket-2', 'MGET', 'up', 'later')).toEqual(['newer', 'newer']);
});

test('a proxy that starts without the locator takes no write to a key in a bucket that is up', async () => {
  const other = await otherProxy({ 'bucket-1': ['k'] });
  const { proxy, folder } = await fallback.start();
  await proxy.close(0);
  await fallback.stopMaster('locator');
  const next = await (await deployment.proxy(fallback.flags(folder), { ready: false })).connect();
  await until(async () => (await ask(next, 'GET k'))[0].includes('read the locator'));
  expect(await ask(next, 'SET k ours', 'SET new ours')).toEqual([refused('read the locator'), 'OK']);
  await other.call('SET', 'k', 'newer');
  await fallback.restartMaster('locator', next);
  expect(await ask(other, 'MGET k new')).toEqual([['newer', 'ours']]);
});

test('a proxy that has lost its connections to a bucket, and must read the locator first, takes no write to its keys', async () => {
  await otherProxy({ 'bucket-1': ['cached', 'uncached'] });
  const { client, proxy } = await fallback.start();
  await client.call('GET', 'cached');
  await fallback.stopMaster('locator', client);
  await on('bucket-1', 'CLIENT', 'KILL', 'TYPE', 'normal');
  await until(() =>
    proxy.logs.some(({ msg, bucket }) => msg === 'holding commands' && bucket === 'bucket-1'),
  );
  await fallback.pastTheWait(
    until(async () => (await ask(client, 'GET cached'))[0].includes('read the locator')),
  );
  expect(await ask(client, 'SET cached v', 'DEL uncached')).toEqual(
    Array(2).fill(refused('read the locator')),
  );
});

test('a key in two buckets is refused, and a user learns nothing of a key that it may not use', async () => {
  await otherProxy({ 'bucket-1': ['twice', 'secret'] });
  for (const name of ['bucket-1', 'bucket-2'])
    await on(name, 'ACL', 'SETUSER', 'meek', 'on', 'nopass', '~t*', '+@all');
  const { client } = await fallback.start();
  await fallback.stopMaster('locator', client);
  await on('bucket-2', 'SET', 'twice', 'copy');
  expect(await ask(client, 'SET twice v', 'GET twice')).toEqual(Array(2).fill(refused('two buckets')));
  const [, existing, missing] = await ask(client, 'AUTH meek x', 'GET secret', 'GET nothing');
  expect([existing, missing]).toEqual([expect.stringMatching(/^-NOPERM/), existing]);
});

test('a value is not served once its key has moved, nor a missing key that has appeared in another bucket', async () => {
  const other = await otherProxy({ 'bucket-1': ['a', 'stays1'], 'bucket-2': ['b', 'stays2'] });
  const { client } = await fallback.start();
  await ask(client, 'MGET a b stays1 stays2', 'GET late');
  // MSETNX brings the two keys into one bucket.
  expect(await ask(other, 'MSETNX a x b x', 'DEL a b', 'SET late v')).toEqual([0, 2, 'OK']);
  await ask(client, 'STRLEN a', 'STRLEN b', 'STRLEN late');
  await fallback.stopMaster('bucket-1', client);
  await fallback.stopMaster('bucket-2', client);
  expect(await ask(client, 'GET a', 'GET b', 'GET late', 'MGET stays1 stays2')).toEqual([
    ...Array(3).fill(refused('does not know')),
    ['old', 'old'],
  ]);
});

test('values are remembered with no location cached', async () => {
  await deployment.place('k', 'bucket-1');
  const { client } = await fallback.start('--cache-size', '0');
  await on('bucket-1', 'CONFIG', 'RESETSTAT');
  await client.call('SET', 'k', 'v');
  await until(async () => (await deployment.node().info('commandstats')).cmdstat_getrange);
  await fallback.stopMaster('bucket-1', client);
  expect(await client.call('GET', 'k')).toBe('v');
});
