import { beforeAll, expect } from 'vitest';
import { commands, failure, names } from '../../support/commands.js';
import { deploy, sharedDeployment, test } from '../../support/fixtures.js';
import { OWN } from '../../support/locator.js';
import { fill, holders } from '../../support/moves.js';
import { callsOf } from '../../support/server-state.js';

const deployment = sharedDeployment('multi', { proxies: 3 });
beforeAll(async () => {
  // With the lease taken, no proxy samples or cleans, so every SCAN of a bucket is a move's.
  await deployment.direct('locator', 'SET', `${OWN}maintainer`, 'the test');
});

const apart = (...keys) =>
  deployment.direct('locator', 'MSET', ...keys.flatMap((key, i) => [`loc:${key}`, `bucket-${(i % 3) + 1}`]));

test('a transaction, a blocking pop and a script over keys in different buckets work on default settings', async () => {
  const { client } = deployment;
  await apart('a', 'b', 'q1', 'q2', 'gone1', 'gone2');
  await client.pipeline(commands('MSET a 1 b 1; LPUSH q1 j; LPUSH q2 j'));
  expect((await client.pipeline([['MULTI'], ['UNLINK', 'a'], ['UNLINK', 'b'], ['EXEC']])).at(-1)).toEqual([
    1, 1,
  ]);
  expect(await client.call('BRPOP', 'q1', 'q2', 1)).toEqual(['q1', 'j']);
  expect(await client.call('EVAL', 'return 1', 2, 'gone1', 'gone2')).toBe(1);
});

test.each(['at once', 'one by one'])(
  'a transaction does not abort for watching keys of different buckets %s',
  async (way) => {
    const keys = names(`watched ${way}`, 3);
    await apart(...keys);
    await deployment.client.call('MSET', ...keys.flatMap((key) => [key, 1]));
    const watches = way === 'at once' ? [['WATCH', ...keys]] : keys.map((key) => ['WATCH', key]);
    expect(
      (await deployment.client.pipeline([...watches, ['MULTI'], ['MGET', ...keys], ['EXEC']])).at(-1),
    ).toEqual([['1', '1', '1']]);
  },
);

test('commands that wait together share batches, and keys that were never tags need no scan', async () => {
  const { proxies, client } = deployment;
  const pairs = names('pair', 60).map((name) => [`${name}a`, `${name}b`]);
  await apart(...pairs.flat());
  await client.call('MSET', ...pairs.flat().flatMap((key) => [key, key]));
  const clients = await Promise.all(pairs.map(() => proxies[0].connect()));
  const batches = async () => (await deployment.direct('locator', 'XINFO', 'STREAM', `${OWN}log`))[11] / 3;
  const [scansBefore, batchesBefore] = [await callsOf(deployment, 'scan'), await batches()];
  await Promise.all(pairs.map((pair, i) => clients[i].call('RENAME', ...pair)));
  expect(await callsOf(deployment, 'scan')).toBe(scansBefore);
  expect((await batches()) - batchesBefore).toBeGreaterThan(2);
  expect((await batches()) - batchesBefore).toBeLessThan(pairs.length / 2);
  expect(await client.call('MGET', ...pairs.map(([, to]) => to))).toEqual(pairs.map(([from]) => from));
});

test('a shard key that another proxy has since used as a tag takes that key along', async () => {
  const { proxies, client } = deployment;
  await apart('owner', 'heavy');
  await client.call('MSET', 'owner', 1, 'heavy', 'x'.repeat(20_000));
  const other = await proxies[1].connect();
  await other.pipeline(commands('GET owner; GET owner'));
  await other.call('SET', 'pet{owner}', 'v');
  await client.call('COPY', 'owner', 'heavy');
  expect(await holders(deployment, 'pet{owner}')).toEqual(['bucket-2']);
});

test.each([
  ['small', 1],
  ['large', 200_000],
])('a SCAN misses no key that a command needs beside a %s one which it has passed', async (size, bytes) => {
  const { client } = deployment;
  await client.call('FLUSHALL');
  const [stayingKeys, movingKeys] = [names(`${size} anchor`, 20), names(`${size} wanderer`, 20)];
  await fill(deployment, 'bucket-1', stayingKeys, 'x'.repeat(bytes));
  await fill(deployment, 'bucket-3', movingKeys);

  const seen = new Set();
  let [cursor, moved] = ['0', false];
  do {
    const [next, keys] = await client.call('SCAN', cursor, 'COUNT', 2);
    for (const key of keys) seen.add(key);
    cursor = next;
    if (moved || !stayingKeys.every((key) => seen.has(key))) continue;
    for (const [i, key] of stayingKeys.entries()) await client.call('COPY', key, movingKeys[i]);
    moved = true;
  } while (cursor !== '0');
  expect([...seen].sort()).toEqual([...stayingKeys, ...movingKeys].sort());
});

test('a proxy whose Redis user may not move keys answers CROSSSLOT, and leaves no batch behind', async () => {
  const deployment = await deploy('multi');
  for (const name of deployment.masterNames)
    await deployment.direct(name, 'ACL', 'SETUSER', 'proxy', 'on', '>secret', '~*', '&*', '+@all');
  const client = await (
    await deployment.proxy(['--redis-username', 'proxy', '--redis-password', 'secret'])
  ).connect();
  for (const [i, rights] of [['-restore'], ['+restore', '-eval', '-evalsha']].entries()) {
    for (const name of deployment.buckets)
      await deployment.direct(name, 'ACL', 'SETUSER', 'proxy', ...rights);
    await deployment.direct('locator', 'MSET', `loc:a${i}`, 'bucket-1', `loc:b${i}`, 'bucket-2');
    expect(
      await client.pipeline([
        ['MSET', `a${i}`, 1, `b${i}`, 2],
        ['RENAME', `a${i}`, `b${i}`],
        ['BLPOP', `a${i}`, `b${i}`, 1],
      ]),
    ).toEqual([
      'OK',
      ...Array(2).fill(failure(/^CROSSSLOT Keys in request are in different buckets: 'a.' is in 'bucket-1'/)),
    ]);
  }
  expect(await deployment.direct('locator', 'EXISTS', `${OWN}batch`)).toBe(0);
});

test("a client's own read across buckets leaves its watched key where it is", async ({
  deployment,
  client,
}) => {
  await deployment.direct('locator', 'MSET', 'loc:small', 'bucket-1', 'loc:large', 'bucket-2');
  await client.pipeline([
    ['SADD', 'small', 1],
    ['SADD', 'large', ...names('', 2000)],
  ]);
  for (const command of [['WATCH', 'small'], ['SINTER', 'small', 'large'], ['MULTI'], ['SADD', 'small', 2]])
    await client.call(...command);
  expect(await client.call('EXEC')).toEqual([1]);
});
