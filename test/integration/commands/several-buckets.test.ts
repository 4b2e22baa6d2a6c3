import { expect, test } from 'vitest';
import { commands, failure, PROTOCOLS, range } from '../../support/commands.js';
import { compareWithRedis } from '../../support/compare.js';
import { BUCKETS } from '../../support/deployment.js';
import { sharedDeployment } from '../../support/fixtures.js';
import { spreadKeys } from '../../support/locator.js';
import { callsOf } from '../../support/server-state.js';

const deployment = sharedDeployment('multi', { proxyPerTest: true });
const { expectAsRedis } = compareWithRedis(deployment);
const locationOf = (key) => deployment.direct('locator', 'GET', `loc:${key}`);
const onEachBucket = (...command) => Promise.all(BUCKETS.map((name) => deployment.direct(name, ...command)));
const names = (count) => range(count).map((i) => `k${i}`);
const fill = (client, keys) => client.call('MSET', ...keys.flatMap((key) => [key, key]));

test.each(PROTOCOLS)('split commands merge to what Redis answers in RESP%i', async (protocol) => {
  await spreadKeys(deployment, 'a', 'b', 'c', 'l');
  await expectAsRedis(
    protocol,
    `MSET a 1 b 2 c 3 a 4 new 5; RPUSH l x; MGET c no a l b a new; EXISTS a a b no; TOUCH a b c no
    DBSIZE; DEL a b a no; UNLINK c l new; MGET a b c; RANDOMKEY; KEYS *`,
  );
});

test('a wide MGET is one MGET for each bucket, for many clients at once', async () => {
  const keys = names(200);
  await fill(await deployment.newClient(), keys);
  const orders = range(200).map((i) => [...keys.slice(i), ...keys.slice(0, i)]);
  const clients = await Promise.all(orders.map(() => deployment.newClient()));
  expect(await Promise.all(clients.map((client, i) => client.call('MGET', ...orders[i])))).toEqual(orders);
  for (const name of BUCKETS) expect(await callsOf(deployment, 'mget', [name])).toBe(200);
});

test('a split write with a part that fails gives one error, and the other parts stand', async () => {
  await spreadKeys(deployment, 'a', 'b');
  await deployment.direct('bucket-2', 'CONFIG', 'SET', 'maxmemory', 1);
  const replies = await (await deployment.newClient()).pipeline(commands('MSET a 1 b 2; MGET a b'));
  await deployment.direct('bucket-2', 'CONFIG', 'SET', 'maxmemory', 0);
  expect(replies).toEqual([failure(/^OOM/), ['1', null]]);
});

test('keys with no location are placed beside the others of their command, script or transaction', async () => {
  const client = await deployment.newClient();
  await spreadKeys(deployment, 'x', 'y', 'a');
  const replies = await client.pipeline([
    ...commands(
      'SADD a 1; SUNIONSTORE union a; RENAME union renamed; SORT a STORE sorted; MSETNX m1 1 m2 2 m3{a} 3',
    ),
    ['EVAL', "return redis.call('SET', KEYS[1], 1)", 2, 'scripted', 'a'],
    ...commands('MULTI; SET whole 1; SCARD a; EXEC'),
  ]);
  expect(replies.at(-1)).toEqual(['OK', 1]);
  for (const command of commands('WATCH watched; MULTI; SET stepwise 1; SCARD a'))
    await client.call(...command);
  expect(await client.call('EXEC')).toEqual(['OK', 1]);

  const keys = ['renamed', 'sorted', 'm1', 'm2', 'scripted', 'whole', 'stepwise'];
  expect(await Promise.all(keys.map(locationOf))).toEqual(keys.map(() => 'bucket-3'));
  expect(await deployment.direct('bucket-3', 'EXISTS', ...keys)).toBe(keys.length);
});

test.each([
  'RENAME a b',
  'MSETNX a 1 new 1 b 1',
  'SUNION a b',
  'BLPOP a b 0',
  'EVAL return 3 a new b',
  'MULTI; SET a 2; SET new 2; SET b 2; EXEC',
  'WATCH a; MULTI; SET new 2; SET b 2; EXEC',
])(
  'with cross-bucket error, %s on two buckets names the keys and the remedy, and nothing runs',
  async (script) => {
    await spreadKeys(deployment, 'a', 'b');
    const client = await deployment.newClient(2, await deployment.proxy(['--cross-bucket', 'error']));
    await client.call('MSET', 'a', 1, 'b', 1);
    expect((await client.pipeline(commands(script))).at(-1)).toEqual(
      failure(/^CROSSSLOT .*'a' is in 'bucket-1', 'b' is in 'bucket-2'.*\{shardkey\}/),
    );
    expect(await client.call('MGET', 'a', 'b', 'new')).toEqual(['1', '1', null]);
    expect(await locationOf('new')).toBe(null);
  },
);

test('SORT follows patterns only within the shard key', async () => {
  const script =
    'RPUSH l 1 2; MSET w1{l} 9 w2{l} 3; SORT l BY w*{l} GET # GET w*{l}; SORT l BY nosort; SORT l BY w*';
  expect((await (await deployment.newClient()).pipeline(commands(script))).slice(2)).toEqual([
    ['2', '3', '1', '9'],
    ['1', '2'],
    failure(/^CROSSSLOT BY/),
  ]);
});

test('whole-server commands cover every bucket, and not the locator', async () => {
  const client = await deployment.newClient();
  await spreadKeys(deployment, 'a', 'b', 'c');
  await fill(client, ['a', 'b', 'c']);
  expect((await client.call('KEYS', '*')).sort()).toEqual(['a', 'b', 'c']);
  expect(await client.call('INFO', 'keyspace')).toContain('db0:keys=3,expires=0');
  expect(new Set(await client.pipeline(range(80).map(() => ['RANDOMKEY'])))).toEqual(
    new Set(['a', 'b', 'c']),
  );

  await client.call('CONFIG', 'SET', 'maxmemory-samples', 7);
  expect(await onEachBucket('CONFIG', 'GET', 'maxmemory-samples')).toEqual(
    BUCKETS.map(() => ['maxmemory-samples', '7']),
  );
  expect(await deployment.direct('locator', 'CONFIG', 'GET', 'maxmemory-samples')).toEqual([
    'maxmemory-samples',
    '5',
  ]);

  expect(await client.pipeline(commands('DBSIZE; FLUSHALL'))).toEqual([3, 'OK']);
  expect(await onEachBucket('DBSIZE')).toEqual([0, 0, 0]);
  expect(await locationOf('b')).toBe('bucket-2');
});

test('statistics are added up over the buckets', async () => {
  const client = await deployment.newClient(3);
  await spreadKeys(deployment, 'a', 'b', 'c');
  await client.pipeline(
    commands(
      'CONFIG SET slowlog-log-slower-than 0; SLOWLOG RESET; INCR a; INCR b; INCR c; CONFIG SET slowlog-log-slower-than 10000',
    ),
  );
  expect(await client.call('INFO', 'commandstats')).toContain('cmdstat_incr:calls=3,');
  expect((await client.call('MEMORY', 'STATS')).get('keys.count')).toBe(3);
  const histogram = (await client.call('LATENCY', 'HISTOGRAM', 'incr')).get('incr');
  expect([histogram.get('calls'), [...histogram.get('histogram_usec').values()].at(-1)]).toEqual([3, 3]);
  expect((await client.call('SLOWLOG', 'GET', -1)).filter((entry) => entry[3][0] === 'INCR')).toHaveLength(3);
  expect(await client.call('SLOWLOG', 'GET', 2)).toHaveLength(2);
});

test('SCAN finds every key that stays, with plain cursors that work on any proxy', async () => {
  const clients = [await deployment.newClient(), await deployment.newClient(2, await deployment.proxy())];
  const keys = names(500);
  await fill(clients[0], keys);
  const found = new Set();
  let cursor = '0';
  let step = 0;
  do {
    const [next, batch] = await clients[step++ % 2].call('SCAN', cursor, 'MATCH', 'k*', 'COUNT', 20);
    expect(next).toMatch(/^\d+$/);
    expect(Number(next)).toBeLessThan(2 ** 53);
    for (const key of batch) found.add(key);
    await fill(
      clients[0],
      range(10).map((i) => `grow${step}:${i}`),
    );
    cursor = next;
  } while (cursor !== '0');
  expect(found).toEqual(new Set(keys));
  expect(await clients[0].pipeline(commands('SCAN x; SCAN 0 COUNT 0'))).toEqual([
    failure(/invalid cursor/),
    failure(/syntax error/),
  ]);
});
