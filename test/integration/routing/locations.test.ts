import { expect, test } from 'vitest';
import { commands, failure, range } from '../../support/commands.js';
import { BUCKETS } from '../../support/deployment.js';
import { sharedDeployment } from '../../support/fixtures.js';

const deployment = sharedDeployment('multi', { proxyPerTest: true });
const locator = (...command) => deployment.direct('locator', ...command);
const connectWith = async (...flags) => (await deployment.proxy(flags)).connect();

/** The round trips that `work` makes for locations, each as the locations that it names. */
async function lookupsDuring(work) {
  const monitor = await deployment.connect((await deployment.master('locator')).address);
  await monitor.call('MONITOR');
  await work();
  await locator('ECHO', 'the end');
  const lookups = [];
  for (let line = await monitor.read(); !line.includes('the end'); line = await monitor.read()) {
    // The cleaner scans for the pattern "loc:*" soon after a proxy starts, which is no lookup.
    if (/:\d+\] "(mget|eval|evalsha)" .*"loc:[^"*]/i.test(line)) lookups.push(line.match(/(?<=")loc:[^"]+/g));
  }
  monitor.close();
  return lookups;
}

test('--bucket-name seeds the members, and new keys spread over them, each where its location says', async () => {
  expect((await locator('SMEMBERS', 'members')).sort()).toEqual(BUCKETS);
  const keys = range(90).map((i) => `k${i}`);
  await (await deployment.newClient()).pipeline(keys.map((key) => ['SET', key, 1]));
  const homes = await locator('MGET', ...keys.map((key) => `loc:${key}`));
  expect(new Set(homes)).toEqual(new Set(BUCKETS));
  for (const name of BUCKETS) {
    expect(new Set(await deployment.direct(name, 'KEYS', '*'))).toEqual(
      new Set(keys.filter((_, i) => homes[i] === name)),
    );
  }
});

test('keys with one shard key have one location, named by its bytes', async () => {
  await (await deployment.newClient()).pipeline(commands('SET a{\xff} 1; SET {\xff}b 1; SET \xff 1'));
  const node = await deployment.connect(deployment.node('locator').address);
  expect(await node.call('KEYS', 'loc:*')).toEqual(['loc:\xff']);
  expect(await deployment.direct(await node.call('GET', 'loc:\xff'), 'DBSIZE')).toBe(3);
});

test('two proxies that race for the same new keys agree on each', async () => {
  const clients = [await deployment.newClient(), await connectWith()];
  for (const round of range(20)) {
    const writes = range(50).map((i) => ['INCR', `${round}:${i}`]);
    const [a, b] = await Promise.all(clients.map((client) => client.pipeline(writes)));
    expect(a.map((count, i) => count + b[i])).toEqual(writes.map(() => 3));
  }
  expect(await clients[0].call('DBSIZE')).toBe(1000);
});

test('the misses of a pipeline share round trips, and cached keys need none', async () => {
  const client = await deployment.newClient();
  const writes = range(1000).map((i) => ['SET', `k${i}`, 1]);
  const lookups = await lookupsDuring(() => client.pipeline(writes));
  expect(lookups.length).toBeGreaterThan(0);
  expect(lookups.length).toBeLessThan(50);
  expect(await lookupsDuring(() => client.pipeline(writes))).toEqual([]);
});

test('many clients that miss on one shard key cause one lookup', async () => {
  const clients = await Promise.all(range(20).map(() => deployment.newClient()));
  await clients[0].call('SET', 'the script is loaded', 1);
  const write = () => Promise.all(clients.map((client, i) => client.call('SET', `${i}{hot}`, 1)));
  expect(await lookupsDuring(write)).toEqual([['loc:hot']]);
});

test('a split command asks only for the keys that are not cached', async () => {
  const client = await deployment.newClient();
  await client.call('MSET', 'a', 1, 'b', 2);
  const read = async () => expect(await client.call('MGET', 'a', 'none', 'b')).toEqual(['1', null, '2']);
  expect(await lookupsDuring(read)).toEqual([['loc:none']]);
});

test('reads, deletions and WATCH create no location, and "no location" is not remembered', async () => {
  const client = await deployment.newClient();
  const reads = commands(`GET k; MGET k j; EXISTS k; SUNION k j; TTL k; XREAD STREAMS k 0; DEL k j; EXPIRE k 1
    EVAL_RO return 1 k; MULTI; GET k; EXEC; WATCH k; UNWATCH`);
  await client.pipeline(reads);
  for (const read of reads) await client.call(...read);
  expect(await locator('KEYS', 'loc:*')).toEqual([]);

  await (await connectWith()).call('SET', 'k', 'v');
  expect(await client.pipeline(range(3).map(() => ['GET', 'k']))).toEqual(['v', 'v', 'v']);
});

test('with cache-size 0 every command asks the locator, and a pipeline keeps its order', async () => {
  const client = await connectWith('--cache-size', '0');
  const replies = await client.pipeline(range(100).flatMap(() => commands('GET n; INCR n')));
  expect(replies).toEqual(range(100).flatMap((i) => [i === 0 ? null : `${i}`, i + 1]));
  const reads = async () => {
    for (const _ of range(5)) await client.call('GET', 'n');
  };
  expect(await lookupsDuring(reads)).toHaveLength(5);
});

test('the prefix, the set and the delimiters can be changed', async () => {
  const client = await connectWith(
    '--locator-prefix',
    'at/',
    '--locator-set-name',
    'open',
    '--shard-key-delimiters',
    '<>',
  );
  await client.call('SET', 'a{b}<c>', 1);
  expect(await locator('KEYS', 'at/*')).toEqual(['at/c']);
  expect(await locator('SCARD', 'open')).toBe(3);
});

test('with no members a new key gets an error that says so, and old keys work', async () => {
  const client = await deployment.newClient();
  await client.call('SET', 'old', 1);
  await locator('DEL', 'members');
  expect(await client.pipeline(commands('GET new; SET new 1; INCR old'))).toEqual([
    null,
    failure(/'members' on the locator is empty/),
    2,
  ]);
  await locator('SADD', 'members', 'bucket-2');
  await client.call('SET', 'new', 1);
  expect(await locator('GET', 'loc:new')).toBe('bucket-2');
});

test.each(['nowhere', 'locator'])(
  'a location that names %s gives an error that says so, for that key only',
  async (name) => {
    await deployment.place('lost', name);
    const problem = failure(new RegExp(`'lost' names '${name}', which Sentinel does not know`));
    expect(await (await deployment.newClient()).pipeline(commands('GET lost; SET k 1; SET lost 1'))).toEqual([
      problem,
      'OK',
      problem,
    ]);
    const together = await (await deployment.newClient()).pipeline(
      commands('INCR i; INCR lost; INCR j; GET lost; GET none'),
    );
    expect(together).toEqual([1, problem, 1, problem, null]);
  },
);

test('a member that Sentinel does not know gets no keys', async () => {
  await locator('SADD', 'members', 'typo');
  const writes = range(50).map((i) => ['SET', i, 1]);
  expect(await (await deployment.newClient()).pipeline(writes)).toEqual(writes.map(() => 'OK'));
});
