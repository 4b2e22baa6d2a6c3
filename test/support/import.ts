import { randomBytes } from 'node:crypto';
import { join } from 'node:path';
import { Redis } from 'ioredis';
import { pino } from 'pino';
import { expect, onTestFinished } from 'vitest';
import { proxyOptionsFromArgs } from '../../src/cli/options-from-args.js';
import { importLive } from '../../src/tools/import/live/live-import.js';
import { until } from './poll.js';
import { startTopology } from './topology.js';

export const DATABASES = [0, 1, 2, 15];
export const LIBRARY = (name, reply) =>
  `#!lua name=${name}\nredis.register_function('${name}', function() return '${reply}' end)`;

export function clientOf(address, options = {}) {
  const redis = new Redis({ ...address, protocol: 2, ...options });
  redis.on('error', () => {});
  onTestFinished(() => redis.disconnect());
  return redis;
}

/** Starts a Redis to import from, which the target's Sentinels do not know. It ends with the test. */
export async function startSource(options = {}) {
  const redisConfig = [
    'enable-debug-command yes',
    'repl-diskless-sync-delay 0',
    ...(options.redisConfig ?? []),
  ];
  const topology = await startTopology({ replicas: 0, sentinels: 1, ...options, redisConfig });
  onTestFinished(() => topology.stop());
  await topology.sentinels[0].kill();
  const [node, replica] = topology.nodes('bucket-1');
  const redis = options.tls ? undefined : clientOf(node.address, { password: options.redisPassword });
  const save = async () => {
    await node.call('SAVE');
    return join(node.folder, 'dump.rdb');
  };
  return { node, replica, redis, save };
}

/** Empties the buckets, and returns a client of a proxy in front of them. */
export async function emptyTarget(deployment) {
  onTestFinished(() => deployment.clear());
  const redis = clientOf((await deployment.proxy()).address);
  await redis.flushall();
  await redis.call('FUNCTION', 'FLUSH');
  return redis;
}

export function optionsFor(deployment, options = {}) {
  const stop = new AbortController();
  const seen = { logs: [], notes: [], lags: [], progress: [] };
  const report = {
    note: (text) => seen.notes.push(text),
    lag: (lag) => seen.lags.push(lag),
    progress: (progress) => seen.progress.push(progress),
  };
  const proxy = proxyOptionsFromArgs(
    deployment.flags,
    pino({}, { write: (line) => seen.logs.push(JSON.parse(line)) }),
  );
  return { proxy, existing: 'stop', signal: stop.signal, report, stop, seen, ...options };
}

/** Starts a live import from a node. */
export function follow(deployment, node, overrides = {}) {
  const options = optionsFor(deployment, overrides);
  const ended = importLive({ address: node.address, access: overrides.access ?? node.access }, options);
  const stop = () => {
    options.stop.abort();
    return ended;
  };
  ended.catch(() => {});
  onTestFinished(() => stop().catch(() => {}));

  /** Resolves once the import has acknowledged all that the source has written so far. */
  const caughtUp = async () => {
    // The offset stands still until something is written, and 0 also means "no snapshot yet".
    await Promise.race([ended, until(async () => (await node.info('replication')).slave0)]);
    if ((await node.info('replication')).role === 'master') await node.call('PUBLISH', 'tick', '');
    const wanted = Number((await node.info('replication')).master_repl_offset);
    const acknowledged = async () => Number(/offset=(\d+)/.exec((await node.info('replication')).slave0)[1]);
    await Promise.race([ended, until(async () => (await acknowledged()) >= wanted, { timeout: 40_000 })]);
  };
  return { ...options.seen, ended, stop, caughtUp };
}

/** Writes keys of every type and encoding, with and without a time to live, in several databases. */
export async function fill(redis, strings = 300) {
  const many = Array.from({ length: 600 }, (_, i) => `${i}-${randomBytes(8).toString('hex')}`);
  const batch = redis.pipeline();
  for (const db of DATABASES) {
    batch.select(db);
    for (let i = 0; i < strings; i++) batch.set(`s:${i}`, `${db}:${i}`, ...(i % 3 ? [] : ['EX', 1000 + i]));
    batch.set('', '').set(Buffer.from([0, 255, 13, 10, 0x7b]), randomBytes(100));
    batch
      .set('huge', randomBytes(db === 0 ? 3_000_000 : 10))
      .set('a{tag}', 1)
      .set('b{tag}', 2);
    batch.rpush('list', 1, 'b').rpush('big:list', many).sadd('ints', 1, 2).sadd('big:set', many);
    batch.hset('hash', 'f', 'v').hset('big:hash', many).expire('big:hash', 5000).pfadd('hll', many);
    batch.zadd('zset', 1.5, 'a', '-inf', 'b').zadd(
      'big:zset',
      many.flatMap((member, i) => [i / 7, member]),
    );
    for (const member of many) batch.xadd('big:stream', '*', 'f', member);
    batch
      .xgroup('CREATE', 'big:stream', 'g', 0)
      .xreadgroup('GROUP', 'g', 'c', 'COUNT', 2, 'STREAMS', 'big:stream', '>');
  }
  for (const [error] of await batch.select(0).exec()) expect(error).toBeNull();
}

const text = (reply) =>
  Array.isArray(reply) ? reply.map(text) : Buffer.isBuffer(reply) ? reply.toString('latin1') : reply;

async function readValue(redis, key) {
  const read = async (command, ...args) => text(await redis.callBuffer(command, key, ...args));
  const type = await redis.type(key);
  if (type === 'string') return read('GET');
  if (type === 'list') return read('LRANGE', 0, -1);
  if (type === 'set') return { set: (await read('SMEMBERS')).sort() };
  if (type === 'zset') return { zset: await read('ZRANGE', 0, -1, 'WITHSCORES') };
  if (type === 'hash') return { hash: await redis.hgetall(key) };
  // Redis does not replicate how far a group has read by count, nor when a consumer was last seen.
  return {
    entries: await read('XRANGE', '-', '+'),
    pending: await read('XPENDING', 'g').catch(() => 'no group'),
  };
}

/** Each key's value and the millisecond at which it expires. */
export async function contents(redis) {
  const all = {};
  for (const db of DATABASES) {
    await redis.select(db);
    const read = async (key) => {
      all[`${db} ${text(key)}`] = await Promise.all([readValue(redis, key), redis.pexpiretime(key)]);
    };
    await Promise.all((await redis.keysBuffer('*')).map(read));
  }
  await redis.select(0);
  return all;
}

export async function expectSame(target, source) {
  const wanted = await contents(source);
  expect(await contents(target)).toEqual(wanted);
  return Object.keys(wanted).length;
}

/** Starts a source with these options, and empties the deployment to import into. */
export async function sourceAndTarget(deployment, options = {}) {
  const [source, target] = await Promise.all([startSource(options), emptyTarget(deployment)]);
  return { source, target };
}
