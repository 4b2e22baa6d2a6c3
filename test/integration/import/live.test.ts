import { randomBytes } from 'node:crypto';
import { expect, onTestFinished, test } from 'vitest';
import { failOverWithoutLag } from '../../support/failover.js';
import { deploy, sharedDeployment } from '../../support/fixtures.js';
import {
  clientOf,
  contents,
  emptyTarget,
  expectSame,
  fill,
  follow,
  LIBRARY,
  sourceAndTarget,
  startSource,
} from '../../support/import.js';
import { keepWriting } from '../../support/import-load.js';
import { until } from '../../support/poll.js';
import { callsOf } from '../../support/server-state.js';

const deployment = sharedDeployment('multi');

const onBuckets = (...args) =>
  Promise.all(deployment.buckets.map((bucket) => deployment.direct(bucket, ...args)));

test.each([
  ['an end mark', 'yes'],
  ['a length', 'no'],
])('a busy source, whose snapshot has %s, is copied exactly across dropped links', async (_, diskless) => {
  const { source, target } = await sourceAndTarget(deployment, {
    redisConfig: [`repl-diskless-sync ${diskless}`, 'repl-backlog-size 20mb'],
  });
  await fill(source.redis);
  const writer = keepWriting(source.node.address);
  const run = follow(deployment, source.node);
  for (let drop = 0; drop < 2; drop++) {
    await run.caughtUp();
    await writer.progress(30);
    await source.redis.client('KILL', 'TYPE', 'replica');
  }
  expect(await writer.stop()).toEqual([]);
  await run.caughtUp();
  await until(() => run.lags.at(-1).linked && run.lags.at(-1).bytes === 0);

  const result = await run.stop();
  expect(result).toMatchObject({ keys: await expectSame(target, source.redis), complete: true });
  expect(result.commands).toBeGreaterThan(500);
  expect(await source.node.info('stats')).toMatchObject({ sync_full: '1', sync_partial_ok: '2' });
});

test('after a new snapshot, keys deleted meanwhile are gone and the keys of others stay', async () => {
  const { source, target } = await sourceAndTarget(deployment, { redisConfig: ['repl-backlog-size 16kb'] });
  await fill(source.redis, 30);
  await target.set('mine', 1);
  const writer = keepWriting(source.node.address, 2);
  const run = follow(deployment, source.node);
  await run.caughtUp();
  await source.redis
    .multi()
    .client('KILL', 'TYPE', 'replica')
    .del('hash', 'huge')
    .debug('CHANGE-REPL-ID')
    .exec();
  await run.caughtUp();
  expect(await writer.stop()).toEqual([]);
  await run.caughtUp();

  expect(await contents(target)).toEqual({ ...(await contents(source.redis)), '0 mine': ['1', -1] });
  expect((await source.node.info('stats')).sync_full).toBe('2');
});

test('a key whose time runs out while the import lags, but which the source kept, arrives whole', async () => {
  const { source, target } = await sourceAndTarget(deployment, { redisConfig: ['repl-backlog-size 1mb'] });
  const big = randomBytes(5000).toString('hex');
  await source.redis.pipeline().rpush('small', 'a').rpush('large', big).exec();
  const run = follow(deployment, source.node);
  await run.caughtUp();

  // The link stays down until the time has passed. The filler puts the later writes in a round of their own.
  await source.redis.multi().config('SET', 'maxclients', 1).client('KILL', 'TYPE', 'replica').exec();
  await source.redis
    .pipeline()
    .pexpire('small', 1500)
    .pexpire('large', 1500)
    .set('doomed', 1, 'PX', 1500)
    .set('filler', Buffer.alloc(300_000))
    .rpush('small', 'b')
    .rpush('large', 'b')
    .persist('small')
    .pexpire('large', 900_000)
    .exec();
  await until(async () => (await source.redis.exists('doomed')) === 0);
  await until(() => run.lags.at(-1).linked === false);
  await source.redis.config('SET', 'maxclients', 100);
  await run.caughtUp();

  await expectSame(target, source.redis);
  expect(await target.lrange('small', 0, -1)).toEqual(['a', 'b']);
  expect(await target.lrange('large', 0, -1)).toEqual([big, 'b']);
  expect((await source.node.info('stats')).sync_full).toBe('1');
});

test('a large key gets the commands and not a copy for each, unless the target has lost it', async () => {
  const { source, target } = await sourceAndTarget(deployment);
  await fill(source.redis, 0);
  const run = follow(deployment, source.node);
  await run.caughtUp();
  const restores = await callsOf(deployment, 'restore');
  await source.redis
    .pipeline()
    .rpush('big:list', 'x')
    .hincrby('big:hash', 'n', 1)
    .expire('big:hash', 900)
    .xreadgroup('GROUP', 'g', 'c', 'COUNT', 3, 'STREAMS', 'big:stream', '>')
    .exec();
  await run.caughtUp();
  expect(await callsOf(deployment, 'restore')).toBe(restores);
  await expectSame(target, source.redis);

  await target.del('big:list');
  await source.redis.pipeline().rpush('big:list', 'y').zremrangebyrank('big:zset', 0, -1).exec();
  await run.caughtUp();
  expect(await run.stop()).toMatchObject({ keys: await expectSame(target, source.redis) });
});

test('FLUSHDB, SWAPDB and FLUSHALL touch only the keys that came from the source', async () => {
  const { source, target } = await sourceAndTarget(deployment);
  await fill(source.redis, 30);
  await target.pipeline().select(1).set('mine', 1).select(0).set('mine', 0).exec();
  const mine = await contents(target);
  const run = follow(deployment, source.node);
  await run.caughtUp();
  const steps = [
    (batch) => batch.set('before', 1).flushdb().set('after', 1).del('after', 'mine').set('last', 1),
    (batch) => batch.incr('last').swapdb(0, 1).rpush('big:list', 'z'),
    (batch) => batch.set('before', 1).flushall().set('after', 1),
  ];
  for (const step of steps) {
    await step(source.redis.multi()).exec();
    await run.caughtUp();
    expect(await contents(target)).toEqual({ ...(await contents(source.redis)), ...mine });
  }
  expect(await run.stop()).toMatchObject({ keys: 1 });
});

test('with --skip-existing no write of the stream reaches a key of the target', async () => {
  const { source, target } = await sourceAndTarget(deployment);
  await target.mset('early', 'mine', 'late', 'mine');
  await source.redis.mset('early', randomBytes(5000), 'other', 1);
  const run = follow(deployment, source.node, { existing: 'skip' });
  await run.caughtUp();
  for (const command of [
    ['append', 'early', '!'],
    ['set', 'late', 'theirs'],
    ['rename', 'late', 'moved'],
    ['del', 'early'],
  ]) {
    await source.redis.call(...command);
    await run.caughtUp();
  }
  expect(await target.mget('early', 'late', 'other', 'moved')).toEqual(['mine', 'mine', '1', 'theirs']);
  expect(await run.stop()).toMatchObject({ keys: 2, skipped: 2 });
});

test('by default, a new key of the source that the target has stops the import', async () => {
  const { source, target } = await sourceAndTarget(deployment);
  await target.set('late', 'mine');
  const run = follow(deployment, source.node);
  await run.caughtUp();
  await source.redis.set('late', 'theirs');
  await expect(run.ended).rejects.toThrow("'late' in database 0 exists in the target");
  expect(await target.get('late')).toBe('mine');
});

test('function libraries follow the source, and those of the target stay', async () => {
  const { source, target } = await sourceAndTarget(deployment);
  await target.call('FUNCTION', 'LOAD', LIBRARY('mine', 'm'));
  await source.redis.call('FUNCTION', 'LOAD', LIBRARY('first', '1'));
  const run = follow(deployment, source.node);
  await run.caughtUp();
  expect(await target.fcall('first', 0)).toBe('1');
  await source.redis.call('FUNCTION', 'FLUSH');
  await source.redis.call('FUNCTION', 'LOAD', LIBRARY('second', '2'));
  await run.caughtUp();
  await expect(target.fcall('first', 0)).rejects.toThrow('Function not found');
  expect([await target.fcall('second', 0), await target.fcall('mine', 0)]).toEqual(['2', 'm']);
});

test('the source is told only what the target has, and a write of unknown outcome is not made twice', async () => {
  const { source, target } = await sourceAndTarget(deployment);
  await fill(source.redis, 0);
  const run = follow(deployment, source.node);
  await run.caughtUp();
  await onBuckets('CLIENT', 'PAUSE', 30_000, 'WRITE');
  onTestFinished(() => onBuckets('CLIENT', 'UNPAUSE'));
  await source.redis.pipeline().rpush('big:list', 'once').incr('count').exec();
  expect(await source.redis.wait(1, 300)).toBe(0);
  await until(() => run.lags.at(-1).bytes > 0 && run.lags.at(-1).ms > 0);

  await onBuckets('CLIENT', 'KILL', 'TYPE', 'normal');
  await onBuckets('CLIENT', 'UNPAUSE');
  expect(await source.redis.wait(1, 30_000)).toBe(1);
  await expectSame(target, source.redis);
});

test('a replica can be the source, although its stream does not start with SELECT', async () => {
  const { source, target } = await sourceAndTarget(deployment, { replicas: 1 });
  const writer = clientOf(source.node.address, { db: 2 });
  await writer.incr('count');
  await writer.wait(1, 30_000);
  const run = follow(deployment, source.replica);
  await run.caughtUp();
  await writer.incr('count');
  await writer.wait(1, 30_000);
  await run.caughtUp();
  expect(await contents(target)).toEqual({ '2 count': ['2', -1] });
});

test("one of the target's own buckets is refused as the source", async () => {
  const run = follow(deployment, await deployment.master('bucket-3'), { existing: 'replace' });
  await expect(run.ended).rejects.toThrow("is one of the target's own buckets");
});

test('a bucket that fails over during the import ends up with everything', async () => {
  const single = await deploy('single', { replicas: 1 });
  const [source, target] = await Promise.all([startSource(), emptyTarget(single)]);
  await fill(source.redis, 30);
  const writer = keepWriting(source.node.address, 3);
  const run = follow(single, source.node);
  await run.caughtUp();
  await failOverWithoutLag(single, 'bucket-1', [run]);
  await writer.progress(10);
  expect(await writer.stop()).toEqual([]);
  await run.caughtUp();
  await expectSame(target, source.redis);
});
