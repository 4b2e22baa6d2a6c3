import { randomBytes } from 'node:crypto';
import { Redis } from 'ioredis';
import { afterAll, afterEach, beforeAll, expect, test } from 'vitest';
import { moveKey } from '../../../src/admin/keys.js';
import { OperatorError } from '../../../src/common/errors.js';
import { existingKeys, measure, remove } from '../../../src/moves/bucket-scripts.js';
import { MoverConnections } from '../../../src/moves/connections.js';
import { copy } from '../../../src/moves/copy.js';
import { transfer } from '../../../src/moves/transfer.js';
import { names } from '../../support/commands.js';
import { sharedDeployment } from '../../support/fixtures.js';
import { operate } from '../../support/moves.js';
import { until } from '../../support/poll.js';

const MB = 1024 * 1024;
const deployment = sharedDeployment('multi', {
  buckets: ['bucket-1', 'bucket-2'],
  redisConfig: ['enable-debug-command yes'],
});
let source: Redis;
let target: Redis;

beforeAll(async () => {
  await deployment.direct('locator', 'SADD', 'members', ...deployment.buckets);
  [source, target] = deployment.buckets.map(
    (name) => new Redis({ ...deployment.node(name).address, protocol: 2 }),
  );
});
afterEach(async () => {
  for (const redis of [source, target]) {
    await redis.pipeline().select(0).flushall().config('SET', 'maxmemory', 0).config('RESETSTAT').exec();
  }
});
afterAll(() => {
  for (const redis of [source, target]) redis.disconnect();
});

/** Runs a line of Lua for each `i`, with the key as `k`. */
const build = (key, count, line) =>
  source.eval(`local k = KEYS[1] for i = 1, ${count} do ${line} end`, 1, key);
const longList = (key) => build(key, 3000, "redis.call('RPUSH', k, i .. string.rep('x', 1000))");
const digest = (redis) => redis.call('DEBUG', 'DIGEST');
const calls = async (redis, command) =>
  Number(new RegExp(`cmdstat_${command}:calls=(\\d+)`).exec(await redis.info('commandstats'))?.[1] ?? 0);
/** Copies a key, and calls `act` after the third step. */
function copyAnd(key, act, options = {}) {
  let step = 0;
  const afterStep = async () => void (++step === 3 && (await act()));
  return copy(source, target, [key], options, { target: 'bucket-2', afterStep, copyingWhole() {} });
}
const transferred = (plan, flags = []) =>
  operate(
    deployment,
    async (connected) => {
      const [from, to] = deployment.buckets.map((name) => connected.topology.bucket(name));
      const connections = new MoverConnections(connected);
      await connections.connect(from, to);
      return transfer(connections, { from, to, ...plan }, () => {}).finally(() => connections.close());
    },
    flags,
  );

test('big keys of every type arrive unchanged, in every database, and none is dumped whole', async () => {
  const binary = "struct.pack('>I4', i * 7919) .. '\\0\\255\\r\\n'";
  await source.set('{g}string', randomBytes(3 * MB), 'PX', 600_000);
  await build('{g}list', 100_000, `redis.call('RPUSH', k, ${binary})`);
  await build('{g}set', 20_000, `redis.call('SADD', k, ${binary})`);
  await source.select(9);
  await build(
    Buffer.from('{g}\xff', 'latin1'),
    20_000,
    `redis.call('HSET', k, ${binary}, i % 2 == 0 and '' or i)`,
  );
  await build('{g}zset', 20_000, `redis.call('ZADD', k, string.format('%.17g', i / 3e7), ${binary})`);
  await source.zadd('{g}zset', 'inf', 'top', '-inf', 'bottom', '5e-324', 'least', '9007199254740993', 'odd');
  await source.pexpireat('{g}zset', 4102444800123);
  // The first elements are all that MEMORY USAGE looks at by default.
  await build('{g}skewed', 300, "redis.call('XADD', k, '*', 'f', string.rep('x', 200))");
  for (let i = 0; i < 3; i++) await source.xadd('{g}skewed', '*', 'f', randomBytes(2 * MB));
  await source.xadd('{g}skewed', '*', 'f', 'v');
  await deployment.place('g', 'bucket-1');
  const before = await digest(source);

  const result = await operate(deployment, (connected) =>
    moveKey(connected, Buffer.from('g'), 'bucket-2', {}),
  );
  expect(result.keys).toBe(6);
  expect(await digest(target)).toBe(before);
  expect(await source.info('keyspace')).not.toContain('keys=');
  expect(await calls(target, 'restore')).toBe(0);
  await target.select(9);
  expect(await target.pexpiretime('{g}zset')).toBe(4102444800123);
});

test('keys with a few huge elements arrive unchanged', async () => {
  await source.select(4);
  for (let i = 1; i <= 3; i++) {
    const huge = randomBytes(MB + i);
    await source.rpush('list', huge, i);
    await source.hset('hash', `huge${i}`, huge, i, i);
    await source.sadd('set', huge, i);
    await source.zadd('zset', i / 7, huge, 0, i);
  }
  await source.pexpireat('hash', 4102444800123);
  await longList('mixed');
  await source.rpush('mixed', randomBytes(2 * MB), randomBytes(2 * MB), ...names('small', 500));

  expect(await copy(source, target, ['list', 'hash', 'set', 'zset', 'mixed'])).toBe(5);
  expect(await digest(target)).toBe(await digest(source));
  expect(await calls(target, 'restore')).toBe(0);
});

test('a stream keeps its groups, consumers, counters and pending entries, also those that were deleted', async () => {
  await build('s', 4000, "redis.call('XADD', k, i .. '-1', 'f', string.rep('x', 300), 'f', i)");
  const odd = Buffer.from([0xff, 0, 10]);
  for (const group of ['a', odd, 'idle'])
    await source.xgroup('CREATE', 's', group, group === 'idle' ? '$' : '0');
  await source.xreadgroup('GROUP', 'a', 'one', 'COUNT', 1200, 'STREAMS', 's', '>');
  await source.xreadgroup('GROUP', odd, odd, 'COUNT', 700, 'STREAMS', 's', '>');
  await source.xclaim('s', 'a', 'two', 0, '900-1', 'IDLE', 500_000, 'RETRYCOUNT', 7);
  await source.xgroup('CREATECONSUMER', 's', 'a', 'lazy');
  await source.xack('s', 'a', '5-1');
  await source.xtrim('s', 'MINID', '600');
  await source.xdel('s', '650-1', '4000-1');
  const state = async (redis) => {
    const info = await redis.callBuffer('XINFO', 'STREAM', 's');
    const perGroup = ['a', odd].map(async (group) => [
      (await redis.callBuffer('XINFO', 'CONSUMERS', 's', group)).map((fields) => fields.slice(0, 4)),
      (await redis.callBuffer('XPENDING', 's', group, '-', '+', 9999)).map(([id, owner, idle, count]) =>
        [id, owner.toString('hex'), idle >= 500_000, count].join(),
      ),
    ]);
    // The shape of the radix tree may differ.
    const counters = info.toSpliced(2, 4);
    return [
      counters,
      await redis.callBuffer('XINFO', 'GROUPS', 's'),
      await Promise.all(perGroup),
      await digest(redis),
    ];
  };

  expect(await copy(source, target, ['s'])).toBe(1);
  expect(await calls(target, 'restore')).toBe(0);
  expect(await state(target)).toEqual(await state(source));
});

test('many mid-size keys are copied, measured and deleted in several steps, and tiny ones in one', async () => {
  const keys = names('k', 30);
  for (const db of [3, 0]) {
    await source.select(db);
    for (const key of keys) await source.setrange(key, 400_000, key);
  }
  expect((await measure(source, keys)).map((size) => size.keys)).toEqual(keys.map(() => 2));
  expect(await calls(source, 'evalsha')).toBeGreaterThan(2);
  expect(await copy(source, target, keys)).toBe(60);
  expect(await digest(target)).toBe(await digest(source));
  await remove(source, keys);
  expect(await existingKeys(source, keys)).toEqual([]);

  await source.set('tiny', 1);
  for (const redis of [source, target]) await redis.config('RESETSTAT');
  await copy(source, target, ['tiny']);
  expect([await calls(source, 'evalsha'), await calls(target, 'evalsha')]).toEqual([1, 1]);
});

test('a key that expires while it is copied has its expiry from the first piece, and leaves nothing', async () => {
  await longList('l');
  await source.pexpire('l', 600_000);
  const copied = await copyAnd('l', async () => {
    expect(await target.pexpiretime('l')).toBe(await source.pexpiretime('l'));
    await source.pexpire('l', 1);
    await until(async () => (await source.exists('l')) === 0);
  });
  expect([copied, await target.exists('l')]).toEqual([0, 0]);
});

test('a part that the target evicts is not continued, and a target that fills up keeps no part', async () => {
  await longList('l');
  await expect(copyAnd('l', () => target.del('l'))).rejects.toThrow(/evicted or deleted 'l'/);
  expect(await target.exists('l')).toBe(0);

  await target.set('bystander', 1);
  const limit = async () => {
    const used = Number(/used_memory:(\d+)/.exec(await target.info('memory'))[1]);
    await target.config('SET', 'maxmemory-policy', 'allkeys-lru', 'maxmemory', used + 400_000);
  };
  await expect(copyAnd('l', limit)).rejects.toThrow(/not enough room/);
  expect(await target.keys('*')).toEqual(['bystander']);
});

test('replace keeps nothing of the old value, and without it the old value is left alone', async () => {
  await longList('l');
  await target.rpush('l', 'old');
  await expect(copy(source, target, ['l'])).rejects.toThrow("'l' has appeared in");
  expect(await target.lrange('l', 0, -1)).toEqual(['old']);
  await copy(source, target, ['l'], { replace: true });
  expect(await digest(target)).toBe(await digest(source));
  expect(await calls(target, 'restore')).toBe(0);
});

test('a user without the rights for pieces moves a big key whole, and one who may not restore is told at once', async () => {
  await longList('l');
  const grant = (...rules) =>
    Promise.all(
      deployment.masterNames.map((name) =>
        deployment.direct(name, 'ACL', 'SETUSER', 'few', 'on', '>pw', '~*', '&*', '+@all', ...rules),
      ),
    );
  const login = ['--redis-username', 'few', '--redis-password', 'pw'];
  for (const lacking of ['-type', '-llen', '-pexpireat']) {
    await source.pexpire('l', 600_000);
    await grant(lacking);
    expect(await transferred({ names: ['l'] }, login)).toBe(1);
    expect(await digest(target)).toBe(await digest(source));
    await target.del('l');
  }
  await grant('-type', '-restore');
  const error = await transferred({ names: ['l'] }, login).catch((thrown) => thrown);
  expect(error).toBeInstanceOf(OperatorError);
  expect(error.message).toMatch(
    /cannot move keys from 'bucket-1' to 'bucket-2': the Redis user lacks a right/,
  );
});

test("a key keeps its time to live when the target's clock is ahead", async () => {
  // Redis's clock cannot be set, so the source's times are made an hour earlier on their way.
  const HOUR = 3_600_000;
  const slow = {
    time: async () => (await source.time()).map((part, i) => Number(part) - (i === 0 ? HOUR / 1000 : 0)),
    async callBuffer(...args) {
      const [db, index, keys, bytes, time, dumps, big] = await source.callBuffer(...args);
      const earlier = dumps.toString('latin1').replace(/\d{13}/, (at) => Number(at) - HOUR);
      return [db, index, keys, bytes, time - HOUR, Buffer.from(earlier, 'latin1'), big];
    },
  };
  await source.set('k', 'v', 'PX', 600_000);
  await copy(slow, target, ['k']);
  expect(Math.round((await target.pttl('k')) / 100_000)).toBe(6);
});
