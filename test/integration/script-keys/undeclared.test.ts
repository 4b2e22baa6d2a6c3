import { describe, expect } from 'vitest';
import { failure, names } from '../../support/commands.js';
import { deploy, sharedDeployment, test } from '../../support/fixtures.js';
import { forks, stateOf } from '../../support/locator.js';
import { holders, locationOf } from '../../support/moves.js';
import { until } from '../../support/poll.js';

const warnings = (proxy) =>
  proxy.logs.filter(({ msg, level }) => level === 40 && msg.includes('does not declare'));

/** How a script comes to name its key, with KEYS[1] `P:list` and ARGV[1] `P:1`. */
const NAMINGS = {
  'an argument': 'ARGV[1]',
  'a prefix and a count': "ARGV[2] .. redis.call('rpush', KEYS[1], 1)",
  JSON: 'cjson.decode(ARGV[3])[1]',
};

/** The ways of running a script, each of which returns the reply. `other` is a client of another proxy. */
const WAYS = {
  EVAL: (client, _, body, args) => client.call('EVAL', body, ...args),
  'EVALSHA after a load through another proxy': async (client, other, body, args) =>
    client.call('EVALSHA', await other.call('SCRIPT', 'LOAD', body), ...args),
  'a transaction': async (client, _, body, args) =>
    (await client.pipeline([['MULTI'], ['EVAL', body, ...args], ['EXEC']]))[2][0],
  'a watched transaction': async (client, _, body, args) => {
    for (const command of [['WATCH', args[1]], ['MULTI'], ['EVAL', body, ...args]])
      await client.call(...command);
    return (await client.call('EXEC'))[0];
  },
  'FCALL of a function that another proxy has replaced': async (client, other, body, args) => {
    const load = (code) =>
      other.call(
        'FUNCTION',
        'LOAD',
        'REPLACE',
        `#!lua name=lib\nredis.register_function('f', function(KEYS, ARGV) ${code}\nend)`,
      );
    await load('return 1');
    await client.call('FCALL', 'f', 0);
    await load(body);
    return client.call('FCALL', 'f', ...args);
  },
};

describe.each(Object.keys(NAMINGS))('a key that a script names by %s', (naming) => {
  const deployment = sharedDeployment('multi', { proxies: 3 });

  test.each(Object.keys(WAYS))('is found through any proxy, and has one copy, with %s', async (way) => {
    const { proxies, client } = deployment;
    const other = await proxies[1].connect();
    const index = Object.keys(WAYS).indexOf(way);
    for (const prefix of names(`app${index}:q`, 4).map((name) => `${name}:`)) {
      const key = `${prefix}1`;
      const body = `return redis.call('set', ${NAMINGS[naming]}, 'v') -- ${index}`;
      expect(
        await WAYS[way](client, other, body, [1, `${prefix}list`, key, prefix, JSON.stringify([key])]),
      ).toBe('OK');
      expect(
        await other.pipeline([
          ['GET', key],
          ['GET', key],
          ['APPEND', key, 'w'],
        ]),
      ).toEqual(['v', 'v', 2]);
      expect(await client.call('GET', key)).toBe('vw');
    }
    expect(await forks(deployment)).toEqual([]);
    await until(() =>
      warnings(proxies[2]).some(({ rule, keys }) => rule?.startsWith(`app${index}:`) && keys.length > 0),
    );
  });
});

test('a script sees the keys that follow from its arguments wherever they are, and the log names the rule that saves the moves', async ({
  deployment,
  proxies,
  client,
}) => {
  await deployment.place('q:', 'bucket-1');
  await deployment.place('q:wait', 'bucket-2');
  await client.call('RPUSH', 'q:wait', 'j');
  expect(await client.call('EVAL', "return redis.call('llen', KEYS[1] .. 'wait')", 1, 'q:')).toBe(1);
  expect(await client.call('EVAL', "return redis.call('llen', 'q:wait')", 0)).toBe(1);
  expect(await until(() => warnings(proxies[0])[0])).toMatchObject({
    keys: ['q:wait'],
    rule: 'q:',
    remedy: expect.stringContaining("keep-together add 'q:'"),
  });

  await client.pipeline(
    names('c', 30).map((key) => ['EVAL', "return redis.call('incr', KEYS[1] .. ':n')", 1, key]),
  );
  for (const command of [['adopt'], ['gc'], ['bucket', 'drain', 'bucket-1']])
    expect((await deployment.cli(...command)).status).toBe(0);
  expect(
    await client.pipeline(
      names('c', 30).map((key) => ['EVAL', "return redis.call('incr', KEYS[1] .. ':n')", 1, key]),
    ),
  ).toEqual(Array(30).fill(2));
});

test('a key that a script builds is found although its old location, elsewhere, is cached', async ({
  deployment,
  proxies,
  client,
}) => {
  const other = await proxies[1].connect();
  await deployment.place('job:id', 'bucket-1');
  await deployment.place('job:1', 'bucket-2');
  expect(await other.call('GET', 'job:1')).toBe(null);
  await client.call('EVAL', "redis.call('set', 'job:' .. redis.call('incr', KEYS[1]), 'v')", 1, 'job:id');
  expect(await other.call('GET', 'job:1')).toBe('v');
  expect([await holders(deployment, 'job:1'), await locationOf(deployment, 'job:1')]).toEqual([
    ['bucket-1'],
    'bucket-1',
  ]);
});

test("an operator's command does not separate a script from the keys that it builds, until a rule joins them", async ({
  deployment,
  client,
}) => {
  const count = () =>
    client.pipeline(
      names('rate:', 60).map((key) => [
        'EVAL',
        "return redis.call('incr', KEYS[1] .. ':' .. redis.call('echo', 'n'))",
        1,
        key,
      ]),
    );
  await count();
  expect((await deployment.cli('adopt')).status).toBe(0);
  const refusal = {
    status: 1,
    stderr: expect.stringMatching(
      /builds the names of keys.*keep-together add 'rate:\*'.*--ignore-script-keys/,
    ),
  };
  const home = await locationOf(deployment, 'rate:0');
  const elsewhere = deployment.buckets.find((name) => name !== home);
  for (const command of [
    ['bucket', 'drain', home],
    ['bucket', 'drain', home, '--dry-run'],
    ['move', 'rate:0', elsewhere],
  ])
    expect(await deployment.cli(...command)).toMatchObject(refusal);
  expect(await deployment.cli('gc', '--json')).toMatchObject({
    json: { removed: 0 },
    stderr: expect.stringContaining('kept for a script'),
  });
  await deployment.topology.addBucket('added');
  await deployment.cli('bucket', 'add', 'added');
  expect(await deployment.cli('rebalance')).toMatchObject(refusal);
  expect(await count()).toEqual(Array(60).fill(2));

  expect((await deployment.cli('keep-together', 'add', 'rate:*')).status).toBe(0);
  expect(await count()).toEqual(Array(60).fill(3));
  expect((await stateOf(deployment)).scripts).toEqual([]);
  expect((await deployment.cli('bucket', 'drain', home)).status).toBe(0);
  expect(await count()).toEqual(Array(60).fill(4));
});

test('with --cross-bucket error such keys get CROSSSLOT when they are apart, and a drain does not separate them', async () => {
  const deployment = await deploy('multi', { proxies: 3, flags: ['--cross-bucket', 'error'] });
  const { client } = deployment;
  const script = "return redis.call('incr', KEYS[1] .. ':n')";
  await deployment.direct(
    'locator',
    'MSET',
    'loc:c1',
    'bucket-1',
    'loc:c2',
    'bucket-1',
    'loc:c2:n',
    'bucket-2',
  );
  expect(await client.pipeline(['c1', 'c2'].map((key) => ['EVAL', script, 1, key]))).toEqual([
    1,
    failure(/^CROSSSLOT.*'c2:n'/),
  ]);
  await until(async () => (await stateOf(deployment)).scripts.length > 0);
  expect((await deployment.cli('bucket', 'drain', 'bucket-1')).stderr).toMatch(/cannot be drained.*'c1:n'/);
  expect((await deployment.cli('bucket', 'drain', 'bucket-1', '--ignore-script-keys')).status).toBe(0);
});

test('scripts that keep to their keys, their rule or their tag, and a SHA that Redis lacks, put nothing in doubt', async ({
  deployment,
  client,
}) => {
  expect(
    await client.pipeline([
      ['EVAL', "return redis.call('incr', KEYS[1])", 1, 'own'],
      ['EVAL', "return redis.call('incr', cjson.decode(ARGV[1])[1])", 1, 'bull:q:wait', '["bull:q:1"]'],
      ['EVAL', "return redis.call('incr', KEYS[1] .. math.random(1))", 1, '{tag}:'],
      ['EVALSHA', 'a'.repeat(40), 1, 'own'],
      ['FCALL', 'none', 1, 'own'],
      ['MGET', 'bull:q:1', '{tag}:1'],
    ]),
  ).toEqual([1, 1, 1, failure(/^NOSCRIPT/), failure(/Function not found/), ['1', '1']]);
  expect(await stateOf(deployment)).toMatchObject({ doubts: [], scripts: [] });
});

test("a client's command does not separate a script from the keys that it builds, and a rule that it needs is not removed", async ({
  deployment,
  client,
}) => {
  const script = "return redis.call('incr', KEYS[1] .. ':' .. redis.call('echo', 'n'))";
  const count = () => client.pipeline(names('app:', 2).map((key) => ['EVAL', script, 1, key]));
  await deployment.direct(
    'locator',
    'MSET',
    'loc:app:0',
    'bucket-1',
    'loc:app:1',
    'bucket-2',
    'loc:big',
    'bucket-3',
  );
  await client.call('MSET', 'app:0', 0, 'app:1', 1, 'big', 'x'.repeat(2_000_000));
  await count();
  const both = (a, b) => client.pipeline([['WATCH', a], ['MULTI'], ['STRLEN', a], ['STRLEN', b], ['EXEC']]);
  expect((await both('app:0', 'app:1')).at(-1)).toEqual(
    failure(/^CROSSSLOT.*part a script from keys.*keep-together add 'app:\*'/),
  );
  await both('big', 'app:0');
  expect(await locationOf(deployment, 'big')).toBe('bucket-1');
  expect(await count()).toEqual([2, 2]);

  expect((await deployment.cli('keep-together', 'add', 'app:*')).status).toBe(0);
  await client.call('EVAL', script, 1, 'bull:q');
  await until(async () => (await stateOf(deployment)).neededPrefixes.length === 2);
  for (const rule of ['app:*', 'bull:'])
    expect(await deployment.cli('keep-together', 'remove', rule)).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(/builds the names of keys under.*--ignore-script-keys/),
    });
  expect((await deployment.cli('keep-together', 'remove', 'bull:', '--ignore-script-keys')).status).toBe(0);
});

test('a script on tagged keys that reads some names still sees the keys that follow from its arguments', async ({
  deployment,
  client,
}) => {
  await deployment.direct('locator', 'MSET', 'loc:t', 'bucket-1', 'loc:config', 'bucket-2');
  await client.call('SET', 'config', 'v');
  const script =
    "redis.call('del', redis.call('lpop', KEYS[1]) or KEYS[1]) return redis.call('get', ARGV[1])";
  expect(await client.call('EVAL', script, 1, '{t}q', 'config')).toBe('v');
});
