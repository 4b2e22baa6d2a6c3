import fc from 'fast-check';
import { expect, onTestFinished, test } from 'vitest';
import { formatAddress } from '../../../src/common/address.js';
import { hashSlot } from '../../../src/routing/cluster/hash-slot.js';
import { ShardKeyFinder } from '../../../src/routing/shard-key.js';
import { leasePort } from '../../../src/tools/dev/ports.js';
import { scanFrom, slotOf } from '../../support/cluster.js';
import { commands, failure, framesAfter, range } from '../../support/commands.js';
import { MANUAL_FAILOVER } from '../../support/failover.js';
import { sharedDeployment } from '../../support/fixtures.js';
import { until } from '../../support/poll.js';
import { runCli } from '../../support/settings.js';

const deployment = sharedDeployment('cluster', { proxyPerTest: true, ...MANUAL_FAILOVER });
/** One key in each shard. */
const KEYS = ['b', 'c', 'a'];

test('hash slots are those of CLUSTER KEYSLOT', async () => {
  const node = await deployment.connect(deployment.topology.all[0].address);
  const byte = fc.oneof(fc.constantFrom(0x7b, 0x7d), fc.nat(255));
  const keys = fc.sample(fc.array(byte), { seed: 1, numRuns: 2000 }).map((bytes) => Buffer.from(bytes));
  const finder = new ShardKeyFinder('cluster', '{}');
  const slots = keys.map((key) => finder.of(key)).map((tag) => hashSlot(tag, 0, tag.length));
  expect(slots).toEqual(await node.pipeline(keys.map((key) => ['CLUSTER', 'KEYSLOT', key])));
});

test('commands with several keys are split by slot and merged', async () => {
  const keys = range(100).map((i) => `k${i}{${i % 40}}`);
  expect(
    await deployment.client.pipeline([
      ['MSET', ...keys.flatMap((key) => [key, key])],
      ['MGET', 'missing', ...keys],
      ['EXISTS', ...keys, keys[0]],
      ['DEL', ...keys.slice(10)],
      ['DBSIZE'],
    ]),
  ).toEqual(['OK', [null, ...keys], 101, 90, 10]);
});

test('keys that must be together and are in different slots are named, and nothing runs', async () => {
  const crossSlot = failure(/^CROSSSLOT Keys in request don't hash to the same slot: 'a' is in 'slot 15495'/);
  const replies = await deployment.client.pipeline(
    commands('MSETNX a 1 b 2; MULTI; SET a 1; SET b 1; EXEC; DBSIZE'),
  );
  expect(replies).toEqual([crossSlot, 'OK', 'QUEUED', 'QUEUED', crossSlot, 0]);
});

test('whole-server commands and SCAN cover every shard', async () => {
  const { client } = deployment;
  const keys = range(500).map((i) => `k${i}`);
  await client.call('MSET', ...keys.flatMap((key) => [key, 1]));
  expect(new Set(await client.call('KEYS', '*'))).toEqual(new Set(keys));
  expect(await scanFrom(client)).toEqual(new Set(keys));
  expect(keys).toContain(await client.call('RANDOMKEY'));
  const sha = await client.call('SCRIPT', 'LOAD', 'return KEYS[1]');
  expect(await client.pipeline(KEYS.map((key) => ['EVALSHA', sha, 1, key]))).toEqual(KEYS);
  expect(await client.pipeline(commands('FLUSHDB; DBSIZE'))).toEqual(['OK', 0]);
});

test('INFO and HELLO present a standalone server', async () => {
  const info = await deployment.client.call('INFO');
  for (const line of ['redis_mode:standalone', 'cluster_enabled:0', 'role:master'])
    expect(info).toContain(line);
  expect((await deployment.client.call('HELLO', 3)).get('mode')).toBe('standalone');
});

test('a command that has no meaning here says what to use', async () => {
  const list = commands('CLUSTER SLOTS; ASKING; SENTINEL MASTERS; FAILOVER; SELECT 1; SELECT 0');
  expect(await deployment.client.pipeline(list)).toEqual([
    failure(/send it to a node of the cluster/),
    failure(/send it to a node of the cluster/),
    failure(/keyferry status/),
    failure(/CLUSTER FAILOVER/),
    failure(/SELECT is not allowed in cluster mode/),
    'OK',
  ]);
  const { status, stderr } = await runCli(['rebalance', ...deployment.seedFlags]);
  expect([status, stderr]).toEqual([1, expect.stringContaining('redis-cli --cluster rebalance')]);
});

test('a message arrives once, wherever it was published', async () => {
  const listener = await deployment.proxies[0].connect();
  await listener.call('HELLO', 3);
  await listener.pipeline(commands('SUBSCRIBE news; SSUBSCRIBE a'));
  await deployment.client.call('PUBLISH', 'news', 'plain');
  for (const key of KEYS)
    await deployment.client.call('EVAL', "redis.call('PUBLISH', 'news', KEYS[1])", 1, key);
  expect(await deployment.client.call('SPUBLISH', 'a', 'sharded')).toBe(1);
  const heard = await Promise.all(range(5).map(async () => (await listener.read()).items[2]));
  expect(heard.sort()).toEqual(['a', 'b', 'c', 'plain', 'sharded']);

  // Each node has passed its copies on by the time it passes on a later message.
  for (const master of await deployment.masters()) await master.call('PUBLISH', 'news', 'last');
  for (const _ of KEYS) expect((await listener.read()).items[2]).toBe('last');
  expect(await framesAfter(listener, [])).toEqual([]);
});

test('keyspace notifications come from every shard', async () => {
  const listener = await deployment.proxies[0].connect();
  await listener.call('SUBSCRIBE', '__keyevent@0__:set');
  await deployment.client.pipeline(
    commands('CONFIG SET notify-keyspace-events E$; MSET a 1 b 1 c 1; CONFIG SET notify-keyspace-events E'),
  );
  expect((await Promise.all(KEYS.map(async () => (await listener.read())[2]))).sort()).toEqual([
    'a',
    'b',
    'c',
  ]);
});

test('WAIT counts the replicas that have the writes', async () => {
  const { client } = deployment;
  expect(await client.pipeline(commands('MSET a 1 b 1 c 1; WAIT 1 20000'))).toEqual(['OK', 1]);
  const [replica] = await deployment.topology.replicas('bucket-3');
  await replica.freeze();
  const replies = await client.pipeline(commands('MSET a 2 b 2; WAIT 1 50')).finally(() => replica.thaw());
  expect(replies).toEqual(['OK', 0]);
});

test('status shows the shards, and locate the slot of a key', async () => {
  const { client } = deployment;
  await client.call('SET', 'x{a}', 1);
  const addresses = deployment.buckets.map((name) =>
    deployment.nodes(name).map(({ address }) => formatAddress(address)),
  );
  const { buckets } = JSON.parse((await runCli(['status', '--json', ...deployment.seedFlags])).stdout);
  expect(buckets).toMatchObject(
    addresses.map(([master, address], i) => ({
      name: deployment.topology.shardName(deployment.buckets[i]),
      master,
      replicas: [{ address, healthy: true }],
      keys: i === 2 ? 1 : 0,
    })),
  );
  const located = JSON.parse((await runCli(['locate', 'x{a}', '--json', ...deployment.seedFlags])).stdout);
  expect(located).toMatchObject({ slot: slotOf('a'), master: addresses[2][0], databases: [0] });
});

test('a replica is enough of a seed, beside one that is not there', async () => {
  const unused = await leasePort('127.0.0.1');
  onTestFinished(unused.release);
  const seeds = [`127.0.0.1:${unused.port}`, formatAddress(deployment.nodes('bucket-2')[1].address)];
  const flags = [
    '--mode=cluster',
    '--listen-addr=127.0.0.1:0',
    ...seeds.map((seed) => `--redis-addr=${seed}`),
  ];
  const client = await (await deployment.proxy(flags, { instead: true })).connect();
  expect(await client.pipeline(commands('MSET a 1 b 1 c 1; DBSIZE'))).toEqual(['OK', 3]);
});

test('a blocking command waits on the shard of its keys', async () => {
  const waiter = await deployment.proxies[0].connect();
  waiter.send(['BLPOP', 'q{a}', 'r{a}', 0]);
  await until(async () => (await deployment.client.call('INFO', 'clients')).includes('blocked_clients:1'));
  await deployment.client.call('RPUSH', 'r{a}', 'job');
  expect(await waiter.read()).toEqual(['r{a}', 'job']);
});
