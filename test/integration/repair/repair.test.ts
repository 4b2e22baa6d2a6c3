import { expect } from 'vitest';
import { adopt } from '../../../src/admin/adopt.js';
import { commands, failure, names } from '../../support/commands.js';
import { deploy, test } from '../../support/fixtures.js';
import { forks, OWN, read, repaired, SLOW_REPAIR, stateOf, writeUnlocated } from '../../support/locator.js';
import { holders, locationOf, operate } from '../../support/moves.js';
import { until } from '../../support/poll.js';

/** Servers that something else has sharded, and an empty locator. */
async function shardedElsewhere(keys) {
  const deployment = await deploy('multi');
  for (const [b, bucket] of deployment.buckets.entries())
    await writeUnlocated(
      deployment,
      bucket,
      keys.filter((_, i) => i % 3 === b),
    );
  return deployment;
}

test('servers that were sharded elsewhere are served from the first command, whatever the command', async () => {
  const keys = [
    ...names('k', 300),
    ...names('{apart}', 9),
    ...names('{script}', 9),
    ...names('{sorted}w', 3),
  ];
  const deployment = await shardedElsewhere(keys);
  await deployment.direct('bucket-2', 'EVAL', "redis.call('SELECT', 4) redis.call('SET', 'deep', 'v')", 0);
  await deployment.direct('bucket-3', 'RPUSH', 'queue', 'job');
  await deployment.direct('bucket-1', 'RPUSH', 'sorted', 0, 1, 2);
  const client = await (await deployment.proxy(SLOW_REPAIR)).connect();

  const all =
    "local r = {} for i = 0, tonumber(ARGV[1]) do r[i + 1] = redis.call('GET', '{script}' .. i) end return r";
  expect(await client.call('EVAL', all, 1, '{script}none', 8)).toEqual(names('{script}', 9));
  expect(await client.call('SORT', 'sorted', 'GET', '{sorted}w*')).toEqual(names('{sorted}w', 3));
  expect(await client.call('BLPOP', 'none', 'queue', 1)).toEqual(['queue', 'job']);
  expect(await client.pipeline(commands('SETNX k299 x; RENAME k298 k297; GET k297'))).toEqual([
    0,
    'OK',
    'k298',
  ]);
  const untouched = keys.filter((key) => !/^k29[78]$/.test(key));
  expect(await client.call('MGET', ...untouched)).toEqual(untouched);
  expect(await client.pipeline(commands('SELECT 4; GET deep'))).toEqual(['OK', 'v']);
  expect(await forks(deployment)).toEqual([]);
  expect((await stateOf(deployment)).prefixes).toEqual([]);
});

test('a repair runs on one proxy at its rate, and another goes on with it when that proxy dies', async () => {
  const keys = names('k', 6000);
  const deployment = await shardedElsewhere(keys);
  const flags = ['--maintenance-rate', '1000'];
  const first = await deployment.proxyProcess(flags);
  const progress = async () => JSON.parse(await deployment.direct('locator', 'GET', `${OWN}repair`));
  await until(progress);
  const second = await deployment.proxy();
  await until(async () => (await progress()).scanned > 1000);
  const isRepair = ({ msg }) => msg === 'repairing the locator';
  expect(second.logs.filter(isRepair)).toEqual([]);
  first.child.kill('SIGKILL');
  expect(await deployment.direct('locator', 'DBSIZE')).toBeLessThan(keys.length);

  await repaired(deployment);
  expect(second.logs.find(isRepair)).toMatchObject({
    reasons: ['the locator is empty and the buckets are not'],
  });
  expect(second.logs.find(isRepair).scanned).toBeGreaterThan(1000);
  expect(await deployment.direct('locator', 'MGET', ...keys.map((key) => `loc:${key}`))).toEqual(
    keys.map((_, i) => deployment.buckets[i % 3]),
  );
});

test('a key in two buckets keeps both copies, and is an error until an operator chooses', async () => {
  const deployment = await shardedElsewhere(names('k', 30));
  await deployment.direct('bucket-1', 'SET', 'twice', 'one');
  await deployment.direct('bucket-3', 'SET', 'twice', 'three');
  const proxy = await deployment.proxy();
  const client = await proxy.connect();
  const problem = failure(/'twice' is in both 'bucket-1' and 'bucket-3'.*adopt --prefer/);
  expect(await client.pipeline(commands('GET twice; GET k1'))).toEqual([problem, 'k1']);
  await until(async () => (await stateOf(deployment)).doubts.every(({ cause }) => cause === 'fork'));
  expect(await client.pipeline(commands('SET twice x; GET none'))).toEqual([problem, null]);
  expect(await holders(deployment, 'twice')).toEqual(['bucket-1', 'bucket-3']);
  expect(proxy.logs).toContainEqual(
    expect.objectContaining({ key: "'twice'", buckets: ['bucket-1', 'bucket-3'] }),
  );

  expect((await deployment.cli('adopt', '--prefer', 'bucket-3')).status).toBe(0);
  expect(await client.call('GET', 'twice')).toBe('three');
  await repaired(deployment);
  expect(await deployment.direct('locator', 'EXISTS', `${OWN}forks`)).toBe(0);
});

test('adopt beside clients that count forks nothing', async ({ deployment, client }) => {
  const keys = names('n', 3000);
  for (const [b, bucket] of deployment.buckets.entries())
    await deployment.direct(bucket, 'MSET', ...keys.flatMap((key, i) => (i % 3 === b ? [key, 5] : [])));
  let counted: Promise<unknown> | undefined;
  const onProgress = () => {
    counted ??= client.pipeline(keys.map((key) => ['INCR', key]));
  };
  await operate(deployment, (connected) =>
    adopt(connected, { buckets: [], prefer: [], rate: 5000, onProgress }),
  );
  expect(await counted).toEqual(keys.map(() => 6));
  expect(await forks(deployment)).toEqual([]);
  await repaired(deployment);
});

test('adopt --prefer refuses two names for one server, also as a dry run', async ({ deployment, client }) => {
  await writeUnlocated(deployment, 'bucket-1', names('k', 20));
  const { host, port } = deployment.node('bucket-1').address;
  await deployment.sentinels[0].call('SENTINEL', 'MONITOR', 'again', host, port, 1);
  await deployment.direct('locator', 'SADD', 'members', 'again');
  for (const flags of [[], ['--dry-run']])
    expect(await deployment.cli('adopt', '--prefer', 'bucket-1', ...flags)).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(/'bucket-1' and 'again'/),
    });
  expect(await client.call('DBSIZE')).toBe(20);
});

test("under breadis's rule a key is served where it lies, and nothing is moved unasked", async () => {
  const deployment = await shardedElsewhere(names('k', 9));
  await deployment.place('k0', 'bucket-2');
  const client = await (await deployment.proxy(['--shard-key-rule', 'suffix'])).connect();
  expect(await read(client, names('k', 9))).toEqual(names('k', 9));
  expect(await client.pipeline(commands('APPEND k0 !; RENAME k1 k2'))).toEqual([3, failure(/^CROSSSLOT/)]);
  expect([await holders(deployment, 'k0'), await locationOf(deployment, 'k0')]).toEqual([
    ['bucket-1'],
    'bucket-2',
  ]);
});
