import { appendFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, expect, test } from 'vitest';
import { addBucket, drain } from '../../src/admin/buckets.js';
import { moveKey } from '../../src/admin/keys.js';
import { rebalance } from '../../src/admin/rebalance.js';
import { removeBucket } from '../../src/admin/remove-bucket.js';
import { MoverConnections } from '../../src/moves/connections.js';
import { transfer } from '../../src/moves/transfer.js';
import { Rig } from '../support/deployment.js';
import { optionsFor } from '../support/import.js';
import { fill, keyferry, locationOf, names, onScene, operate, sizes } from '../support/moves.js';
import { until } from '../support/poll.js';

const MB = 1024 * 1024;
const VALUE = 'x'.repeat(4000);
let rig: Rig;

const open = () => rig.direct('locator', 'SADD', 'members', ...rig.buckets);
beforeAll(async () => {
  rig = await Rig.start('multi');
  await open();
});
afterEach(async () => {
  await rig.clear();
  for (const name of ['locator', ...rig.buckets]) {
    await rig.direct(name, 'CONFIG', 'SET', 'maxmemory', 0);
    await rig.direct(name, 'CONFIG', 'RESETSTAT');
    await rig.direct(name, 'FLUSHALL');
  }
  await open();
});
afterAll(() => rig.stop());

const infoOf = (bucket, section) => rig.topology.nodes(bucket)[0].info(section);
async function limit(bucket, spare, policy = 'allkeys-lru') {
  const used = Number((await infoOf(bucket, 'memory')).used_memory);
  await rig.direct(bucket, 'CONFIG', 'SET', 'maxmemory-policy', policy, 'maxmemory', used + spare);
}
const evictions = async () =>
  (await Promise.all(rig.buckets.map((name) => infoOf(name, 'stats')))).reduce(
    (sum, stats) => sum + Number(stats.evicted_keys),
    0,
  );
const total = async () => (await sizes(rig)).reduce((a, b) => a + b);
const monitor = ({ topology }, name, bucket) =>
  topology.sentinels[0].call(
    'SENTINEL',
    'MONITOR',
    name,
    '127.0.0.1',
    topology.nodes(bucket)[0].address.port,
    1,
  );
/** The dry run and the real one must both refuse. */
async function refused(operation, message, on = rig) {
  for (const dryRun of [true, false])
    await expect(operate(on, (deployment) => operation(deployment, { dryRun }))).rejects.toThrow(message);
}

test('keys are not moved to buckets that would evict, unless that is allowed', async () => {
  await fill(rig, 'bucket-1', names('k', 1500), VALUE);
  await fill(rig, 'bucket-1', ['large'], 'x'.repeat(2 * MB));
  for (const name of ['bucket-2', 'bucket-3']) await limit(name, 1.5 * MB);
  const message = /not enough room: the keys need [\d.]+ MB, and 'bucket-2' has .*--allow-eviction/;
  await refused((deployment, options) => drain(deployment, 'bucket-1', options), message);
  await refused((deployment, options) => rebalance(deployment, 'keys', options), message);
  await refused(
    (deployment, options) => moveKey(deployment, Buffer.from('large'), 'bucket-2', options),
    message,
  );
  expect(await sizes(rig)).toEqual([1501, 0, 0]);
  expect(await rig.direct('locator', 'SISMEMBER', 'members', 'bucket-1')).toBe(1);

  await rig.direct('bucket-1', 'DEL', 'large');
  expect((await keyferry(rig, 'bucket', 'drain', 'bucket-1', '--allow-eviction')).code).toBe(0);
  expect(await evictions()).toBeGreaterThan(0);
});

test('a drain stops before the first eviction when room runs out meanwhile, and uses the room that there is', async () => {
  await fill(rig, 'bucket-1', names('k', 1500), VALUE);
  let limited = false;
  const afterStep = async (step) => {
    if (step !== 'cleaned' || limited) return;
    limited = true;
    for (const name of ['bucket-2', 'bucket-3']) await limit(name, 2 * MB);
  };
  await expect(operate(rig, (deployment) => drain(deployment, 'bucket-1', { afterStep }))).rejects.toThrow(
    'not enough room',
  );
  expect([await total(), await evictions()]).toEqual([1500, 0]);

  await rig.direct('bucket-3', 'CONFIG', 'SET', 'maxmemory', 0);
  await operate(rig, (deployment) => drain(deployment, 'bucket-1', {}));
  expect([(await sizes(rig))[0], await total(), await evictions()]).toEqual([0, 1500, 0]);
});

test('a dry run refuses what the real run would: keys with no location, and a key that the target has too', async () => {
  await fill(rig, 'bucket-1', ['twice']);
  await rig.direct('bucket-2', 'SET', 'twice', 1);
  await refused(
    (deployment, options) => moveKey(deployment, Buffer.from('twice'), 'bucket-2', options),
    'too',
  );
  await rig.direct('bucket-3', 'SET', 'stray', 1);
  await refused(
    (deployment, options) => drain(deployment, 'bucket-3', options),
    'no location points to them',
  );
});

test('an import is refused when the buckets would evict, and stops when they begin to', async () => {
  await rig.direct('bucket-1', 'MSET', ...names('k', 1500).flatMap((key) => [key, VALUE]));
  await rig.direct('bucket-1', 'SAVE');
  await rig.direct('bucket-1', 'FLUSHDB');
  const dump = join(rig.topology.nodes('bucket-1')[0].folder, 'dump.rdb');
  await limit('bucket-2', MB);
  for (const dryRun of [true, false])
    await expect(importDump(dump, optionsFor(rig, { dryRun }))).rejects.toThrow(
      /not enough room.*'bucket-2'/,
    );
  expect(await total()).toBe(0);

  await rig.direct('bucket-2', 'CONFIG', 'SET', 'maxmemory', 0);
  const stopped = expect(importDump(dump, optionsFor(rig, { rate: 500 }))).rejects.toThrow(/room|evicted/);
  await until(async () => (await total()) > 0);
  await limit('bucket-2', MB / 2);
  await stopped;
});

test('new keys pass over a bucket that is full, and return to it when it has room', async () => {
  const client = await (await rig.proxy()).connect();
  let round = 0;
  const write = () => client.pipeline(names(`r${round++}:`, 100).map((key) => ['SET', key, 1]));
  await limit('bucket-2', -200_000, 'noeviction');
  await until(async () => (await write()).every((reply) => reply === 'OK'), { timeout: 5000 });
  await rig.direct('bucket-2', 'CONFIG', 'SET', 'maxmemory', 0);
  await until(async () => (await write()) && (await sizes(rig))[1] > 0);
});

test(
  'a second name for a server is not added, gets no keys, is never moved to, and can be removed',
  onScene({}, async ({ rig, client }) => {
    await monitor(rig, 'alias', 'bucket-1');
    await monitor(rig, 'locator-alias', 'locator');
    await expect(operate(rig, (deployment) => addBucket(deployment, 'alias'))).rejects.toThrow(
      'two names for one server',
    );
    await expect(operate(rig, (deployment) => addBucket(deployment, 'locator-alias'))).rejects.toThrow(
      "the locator's server",
    );

    const seeded = await (await rig.proxy(['--bucket-name', 'alias,locator-alias'])).connect();
    const keys = names('k', 100);
    await seeded.pipeline(keys.map((key) => ['SET', key, 1]));
    const homes = await rig.direct('locator', 'MGET', ...keys.map((key) => `loc:${key}`));
    expect([...new Set(homes)].sort()).toEqual(rig.buckets);
    expect(await seeded.call('DBSIZE')).toBe(100);

    await rig.direct('bucket-1', 'SET', 'old', 'v');
    await rig.place('old', 'alias');
    const twice = /two names for one server|the locator's server/;
    await refused((deployment, options) => drain(deployment, 'alias', options), twice, rig);
    await refused(
      (deployment, options) => moveKey(deployment, Buffer.from('old'), 'bucket-1', options),
      twice,
      rig,
    );
    const empty = operate(rig, async (deployment) => {
      const [from, to] = ['alias', 'bucket-1'].map((name) => deployment.topology.bucket(name));
      const connections = new MoverConnections(deployment);
      await connections.join(from, to);
      return transfer(connections, { from, to, names: [] }, () => {}).finally(() => connections.close());
    });
    await expect(empty).rejects.toThrow('two names for one server');

    for (const name of ['alias', 'locator-alias'])
      await operate(rig, (deployment) => removeBucket(deployment, name, {}));
    expect([await locationOf(rig, 'old'), await client.call('GET', 'old')]).toEqual(['bucket-1', 'v']);

    await rig.topology.addBucket('copy');
    await rig.direct('copy', 'REPLICAOF', '127.0.0.1', rig.topology.nodes('bucket-2')[0].address.port);
    await rig.direct('bucket-2', 'CONFIG', 'SET', 'repl-diskless-sync-delay', 0);
    await until(
      async () => (await rig.topology.nodes('copy')[0].info('replication')).master_link_status === 'up',
    );
    await expect(operate(rig, (deployment) => addBucket(deployment, 'copy'))).rejects.toThrow(
      "a replica of 'bucket-2'",
    );
  }),
);

test('keys are not moved to a bucket that lacks their database', async () => {
  const own = await Rig.start('multi', { buckets: ['bucket-1', 'bucket-2'] });
  try {
    const [node] = own.topology.nodes('bucket-2');
    await node.kill();
    appendFileSync(node.configFile, '\ndatabases 2\n');
    await node.restart();
    await own.direct('locator', 'SADD', 'members', ...own.buckets);
    await own.direct('bucket-1', 'EVAL', "redis.call('SELECT', 5) redis.call('SET', 'k', 1)", 0);
    await own.place('k', 'bucket-1');
    const message = "'bucket-2' lacks a database";
    await refused((deployment, options) => drain(deployment, 'bucket-1', options), message, own);
    await refused(
      (deployment, options) => moveKey(deployment, Buffer.from('k'), 'bucket-2', options),
      message,
      own,
    );
  } finally {
    await own.stop();
  }
});
