import { appendFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, beforeAll, expect } from 'vitest';
import { addBucket, drain } from '../../../src/admin/buckets.js';
import { moveKey } from '../../../src/admin/keys.js';
import { rebalance } from '../../../src/admin/rebalance.js';
import { removeBucket } from '../../../src/admin/remove-bucket.js';
import { MoverConnections } from '../../../src/moves/connections.js';
import { transfer } from '../../../src/moves/transfer.js';
import { importDump } from '../../../src/tools/import/from-dump.js';
import { names } from '../../support/commands.js';
import { deploy, sharedDeployment, test } from '../../support/fixtures.js';
import { optionsFor } from '../../support/import.js';
import { fill, locationOf, operate, sizes } from '../../support/moves.js';
import { until } from '../../support/poll.js';

const MB = 1024 * 1024;
const VALUE = 'x'.repeat(4000);
const deployment = sharedDeployment('multi');

const open = () => deployment.direct('locator', 'SADD', 'members', ...deployment.buckets);
beforeAll(async () => {
  await open();
});
afterEach(async () => {
  await deployment.clear();
  for (const name of deployment.masterNames) {
    await deployment.direct(name, 'CONFIG', 'SET', 'maxmemory', 0);
    await deployment.direct(name, 'CONFIG', 'RESETSTAT');
    await deployment.direct(name, 'FLUSHALL');
  }
  await open();
});

const infoOf = (bucket, section) => deployment.node(bucket).info(section);
async function limit(bucket, spare, policy = 'allkeys-lru') {
  const used = Number((await infoOf(bucket, 'memory')).used_memory);
  await deployment.direct(bucket, 'CONFIG', 'SET', 'maxmemory-policy', policy, 'maxmemory', used + spare);
}
const evictions = async () =>
  (await Promise.all(deployment.buckets.map((name) => infoOf(name, 'stats')))).reduce(
    (sum, stats) => sum + Number(stats.evicted_keys),
    0,
  );
const total = async () => (await sizes(deployment)).reduce((a, b) => a + b);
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
async function refused(operation, message, on = deployment) {
  for (const dryRun of [true, false])
    await expect(operate(on, (connected) => operation(connected, { dryRun }))).rejects.toThrow(message);
}

test('keys are not moved to buckets that would evict, unless that is allowed', async () => {
  await fill(deployment, 'bucket-1', names('k', 1500), VALUE);
  await fill(deployment, 'bucket-1', ['large'], 'x'.repeat(2 * MB));
  for (const name of ['bucket-2', 'bucket-3']) await limit(name, 1.5 * MB);
  const message = /not enough room: the keys need [\d.]+ MB, and 'bucket-2' has .*--allow-eviction/;
  await refused((connected, options) => drain(connected, 'bucket-1', options), message);
  await refused((connected, options) => rebalance(connected, 'keys', options), message);
  await refused(
    (connected, options) => moveKey(connected, Buffer.from('large'), 'bucket-2', options),
    message,
  );
  expect(await sizes(deployment)).toEqual([1501, 0, 0]);
  expect(await deployment.direct('locator', 'SISMEMBER', 'members', 'bucket-1')).toBe(1);

  await deployment.direct('bucket-1', 'DEL', 'large');
  expect((await deployment.cli('bucket', 'drain', 'bucket-1', '--allow-eviction')).status).toBe(0);
  expect(await evictions()).toBeGreaterThan(0);
});

test('a drain stops before the first eviction when room runs out meanwhile, and uses the room that there is', async () => {
  await fill(deployment, 'bucket-1', names('k', 1500), VALUE);
  let limited = false;
  const afterStep = async (step) => {
    if (step !== 'cleaned' || limited) return;
    limited = true;
    for (const name of ['bucket-2', 'bucket-3']) await limit(name, 2 * MB);
  };
  await expect(
    operate(deployment, (connected) => drain(connected, 'bucket-1', { afterStep })),
  ).rejects.toThrow('not enough room');
  expect([await total(), await evictions()]).toEqual([1500, 0]);

  await deployment.direct('bucket-3', 'CONFIG', 'SET', 'maxmemory', 0);
  await operate(deployment, (connected) => drain(connected, 'bucket-1', {}));
  expect([(await sizes(deployment))[0], await total(), await evictions()]).toEqual([0, 1500, 0]);
});

test('a dry run refuses what the real run would: keys with no location, and a key that the target has too', async () => {
  await fill(deployment, 'bucket-1', ['twice']);
  await deployment.direct('bucket-2', 'SET', 'twice', 1);
  await refused((connected, options) => moveKey(connected, Buffer.from('twice'), 'bucket-2', options), 'too');
  await deployment.direct('bucket-3', 'SET', 'stray', 1);
  await refused((connected, options) => drain(connected, 'bucket-3', options), 'no location points to them');
});

test('an import is refused when the buckets would evict, and stops when they begin to', async () => {
  await deployment.direct('bucket-1', 'MSET', ...names('k', 1500).flatMap((key) => [key, VALUE]));
  await deployment.direct('bucket-1', 'SAVE');
  await deployment.direct('bucket-1', 'FLUSHDB');
  const dump = join(deployment.node('bucket-1').folder, 'dump.rdb');
  await limit('bucket-2', MB);
  for (const dryRun of [true, false])
    await expect(importDump(dump, optionsFor(deployment, { dryRun }))).rejects.toThrow(
      /not enough room.*'bucket-2'/,
    );
  expect(await total()).toBe(0);

  await deployment.direct('bucket-2', 'CONFIG', 'SET', 'maxmemory', 0);
  const stopped = expect(importDump(dump, optionsFor(deployment, { rate: 500 }))).rejects.toThrow(
    /room|evicted/,
  );
  await until(async () => (await total()) > 0);
  await limit('bucket-2', MB / 2);
  await stopped;
});

test('new keys pass over a bucket that is full, and return to it when it has room', async () => {
  const client = await (await deployment.proxy()).connect();
  let round = 0;
  const write = () => client.pipeline(names(`r${round++}:`, 100).map((key) => ['SET', key, 1]));
  await limit('bucket-2', -200_000, 'noeviction');
  await until(async () => (await write()).every((reply) => reply === 'OK'), { timeout: 5000 });
  await deployment.direct('bucket-2', 'CONFIG', 'SET', 'maxmemory', 0);
  await until(async () => (await write()) && (await sizes(deployment))[1] > 0);
});

test('a second name for a server is not added, gets no keys, is never moved to, and can be removed', async ({
  deployment,
  client,
}) => {
  await monitor(deployment, 'alias', 'bucket-1');
  await monitor(deployment, 'locator-alias', 'locator');
  await expect(operate(deployment, (connected) => addBucket(connected, 'alias'))).rejects.toThrow(
    'two names for one server',
  );
  await expect(operate(deployment, (connected) => addBucket(connected, 'locator-alias'))).rejects.toThrow(
    "the locator's server",
  );

  const seeded = await (await deployment.proxy(['--bucket-name', 'alias,locator-alias'])).connect();
  const keys = names('k', 100);
  await seeded.pipeline(keys.map((key) => ['SET', key, 1]));
  const homes = await deployment.direct('locator', 'MGET', ...keys.map((key) => `loc:${key}`));
  expect([...new Set(homes)].sort()).toEqual(deployment.buckets);
  expect(await seeded.call('DBSIZE')).toBe(100);

  await deployment.direct('bucket-1', 'SET', 'old', 'v');
  await deployment.place('old', 'alias');
  const twice = /two names for one server|the locator's server/;
  await refused((connected, options) => drain(connected, 'alias', options), twice, deployment);
  await refused(
    (connected, options) => moveKey(connected, Buffer.from('old'), 'bucket-1', options),
    twice,
    deployment,
  );
  const empty = operate(deployment, async (connected) => {
    const [from, to] = ['alias', 'bucket-1'].map((name) => connected.topology.bucket(name));
    const connections = new MoverConnections(connected);
    await connections.connect(from, to);
    return transfer(connections, { from, to, names: [] }, () => {}).finally(() => connections.close());
  });
  await expect(empty).rejects.toThrow('two names for one server');

  for (const name of ['alias', 'locator-alias'])
    await operate(deployment, (connected) => removeBucket(connected, name, {}));
  expect([await locationOf(deployment, 'old'), await client.call('GET', 'old')]).toEqual(['bucket-1', 'v']);

  await deployment.topology.addBucket('copy');
  await deployment.direct('copy', 'REPLICAOF', '127.0.0.1', deployment.node('bucket-2').address.port);
  await deployment.direct('bucket-2', 'CONFIG', 'SET', 'repl-diskless-sync-delay', 0);
  await until(async () => (await deployment.node('copy').info('replication')).master_link_status === 'up');
  await expect(operate(deployment, (connected) => addBucket(connected, 'copy'))).rejects.toThrow(
    "a replica of 'bucket-2'",
  );
});

test('keys are not moved to a bucket that lacks their database', async () => {
  const own = await deploy('multi', { buckets: ['bucket-1', 'bucket-2'] });
  const [node] = own.topology.nodes('bucket-2');
  await node.kill();
  appendFileSync(node.configFile, '\ndatabases 2\n');
  await node.restart();
  await own.direct('locator', 'SADD', 'members', ...own.buckets);
  await own.direct('bucket-1', 'EVAL', "redis.call('SELECT', 5) redis.call('SET', 'k', 1)", 0);
  await own.place('k', 'bucket-1');
  const message = "'bucket-2' lacks a database";
  await refused((connected, options) => drain(connected, 'bucket-1', options), message, own);
  await refused(
    (connected, options) => moveKey(connected, Buffer.from('k'), 'bucket-2', options),
    message,
    own,
  );
});
