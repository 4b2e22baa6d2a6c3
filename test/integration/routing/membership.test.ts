import { beforeEach, expect, onTestFinished, test, vi } from 'vitest';
import { Locator } from '../../../src/routing/locator/locator.js';
import { commands, range } from '../../support/commands.js';
import type { Deployment } from '../../support/deployment.js';
import { deploy } from '../../support/fixtures.js';
import { OWN } from '../../support/locator.js';
import { until } from '../../support/poll.js';

let deployment: Deployment;
beforeEach(async () => {
  deployment = await deploy('multi');
});

const unseeded = (...flags) =>
  deployment.proxy(
    ['--listen-addr', '127.0.0.1:0', '--mode', 'multi', ...deployment.sentinelFlags, ...flags],
    { instead: true },
  );

test("breadis's locations work, also those of a bucket that has left the members, and an unrelated master is left alone", async () => {
  await deployment.direct('locator', 'SADD', 'members', 'bucket-1');
  for (const [key, shardKey, bucket] of commands(
    'plain plain bucket-1; a{u} u bucket-2; {u}b {u}b bucket-1',
  )) {
    await deployment.place(shardKey, bucket);
    await deployment.direct(bucket, 'SET', key, bucket);
  }
  await deployment.direct('bucket-3', 'SET', 'unrelated', 1);

  const client = await (await unseeded('--shard-key-rule', 'suffix')).connect();
  expect((await client.call('KEYS', '*')).sort()).toEqual(['a{u}', 'plain', '{u}b']);
  expect(await client.call('MGET', 'plain', 'a{u}', '{u}b')).toEqual(['bucket-1', 'bucket-2', 'bucket-1']);
  await client.pipeline(range(20).map((i) => ['SET', i, 1]));
  expect(await deployment.direct('bucket-2', 'DBSIZE')).toBe(1);

  await client.call('FLUSHALL');
  expect(await Promise.all(deployment.buckets.map((name) => deployment.direct(name, 'DBSIZE')))).toEqual([
    0, 0, 1,
  ]);
});

test('a bucket that is added gets keys, subscribers, scripts and functions with no restart', async () => {
  const proxy = await deployment.proxy();
  const [client, subscriber] = [await proxy.connect(), await proxy.connect()];
  await subscriber.call('SUBSCRIBE', 'c');
  const sha = await client.call('SCRIPT', 'LOAD', "return redis.call('PUBLISH', 'c', KEYS[1])");
  await client.call(
    'FUNCTION',
    'LOAD',
    "#!lua name=lib\nredis.register_function('one', function() return 1 end)",
  );

  await deployment.topology.addBucket('added');
  await deployment.direct('locator', 'SADD', 'members', 'added');
  let count = 0;
  const key = await until(async () => {
    await client.call('SET', ++count, 'v');
    return (await deployment.direct('locator', 'GET', `loc:${count}`)) === 'added' && `${count}`;
  });
  expect(await deployment.direct('added', 'GET', key)).toBe('v');
  expect(await client.pipeline(commands(`FCALL one 1 ${key}; EVALSHA ${sha} 1 ${key}; DBSIZE`))).toEqual([
    1,
    1,
    count,
  ]);
  expect(await subscriber.read()).toEqual(['message', 'c', key]);
});

test('a proxy that starts with no members answers PING, and serves once there is one', async () => {
  const client = await (await unseeded()).connect();
  expect(await client.call('PING')).toBe('PONG');
  await expect(client.call('SET', 'k', 1)).rejects.toThrow('is empty');
  await expect(client.call('FLUSHALL')).rejects.toThrow('is empty');
  await deployment.direct('locator', 'SADD', 'members', 'bucket-2');
  expect(await client.pipeline(commands('SET k 1; DBSIZE'))).toEqual(['OK', 1]);
});

test('a proxy keeps its buckets when the locator evicts their list as soon as it is written', async () => {
  const client = await (await deployment.proxy()).connect();
  await client.call('SET', 'k', 'v');
  const evicted = vi.spyOn(Locator.prototype, 'addToRoster').mockResolvedValue();
  onTestFinished(() => evicted.mockRestore());
  await deployment.direct('locator', 'DEL', `${OWN}roster`);
  await until(() => evicted.mock.calls.length > 1);
  expect(await client.pipeline(commands('GET absent; KEYS *'))).toEqual([null, ['k']]);
});
