import { describe, expect } from 'vitest';
import { drain } from '../../../src/admin/buckets.js';
import { names } from '../../support/commands.js';
import { deploy, test } from '../../support/fixtures.js';
import { countAcrossProxies } from '../../support/load.js';
import { forks, read, repaired, stateOf, write } from '../../support/locator.js';
import { fill, holders, locationOf, operate } from '../../support/moves.js';
import { until } from '../../support/poll.js';

const bucketsOf = async (deployment, keys) =>
  new Set((await Promise.all(keys.map((key) => holders(deployment, key)))).flat());
const rulesOf = async (deployment) =>
  (await deployment.cli('keep-together', 'list', '--json')).json.rules.map(({ prefix }) => prefix);

describe('keep-together rules', () => {
  test('of one proxy hold for all, beside those of a new deployment, and a group moves as one', async ({
    deployment,
    client,
  }) => {
    await deployment.proxy(['--keep-together', 'user:*:', '--keep-together', 'app:']);
    const carts = names('user:', 30).map((user) => `${user}:cart`);
    await write(client, [
      ...names('bull:q', 20),
      ...names('app:', 20),
      'app:{own}',
      ...carts,
      ...names('user:7:', 20),
    ]);
    for (const prefix of ['bull:q', 'app:', 'user:7:'])
      expect((await bucketsOf(deployment, names(prefix, 20))).size).toBe(1);
    expect((await bucketsOf(deployment, carts)).size).toBe(3);
    expect(await locationOf(deployment, 'own')).not.toBe(null);
    expect(await rulesOf(deployment)).toEqual(expect.arrayContaining(['bull:', 'user:*:', 'app:']));
    expect((await deployment.cli('locate', 'user:7:3', '--json')).json.shardKey).toBe('user:7:');

    for (const prefix of ['app:', 'user:7:']) {
      const home = await locationOf(deployment, prefix);
      await operate(deployment, (connected) => drain(connected, home, {}));
      expect(await read(client, names(prefix, 20))).toEqual(names(prefix, 20));
    }
    expect((await deployment.cli('gc', '--json')).json.removed).toBe(0);
  });

  test('are added and removed while clients count and wait, and existing keys go to the bucket that has most', async ({
    deployment,
    proxies,
    client,
  }) => {
    const keys = names('job:', 300);
    await fill(deployment, 'bucket-3', ['job:large'], 'x'.repeat(100_000));
    await deployment.place('job:queue', 'bucket-1');
    const worker = await proxies[1].connect();
    worker.send(['BLPOP', 'job:queue', 0]);
    await client.pipeline(keys.map((key) => ['SET', key, 0]));
    const load = await countAcrossProxies(proxies, [...keys, ...names('other', 30)]);

    expect((await deployment.cli('keep-together', 'add', 'job:', '--dry-run')).status).toBe(0);
    expect((await stateOf(deployment)).prefixes).not.toContain('job:');
    expect((await deployment.cli('keep-together', 'add', 'job:', '--json')).json).toMatchObject({
      ok: true,
      changed: true,
    });
    expect((await deployment.direct('bucket-3', 'KEYS', 'job:*')).length).toBe(keys.length + 1);
    await client.call('RPUSH', 'job:queue', 'work');
    expect(await worker.read()).toEqual(['job:queue', 'work']);

    expect((await deployment.cli('keep-together', 'remove', 'job:')).status).toBe(0);
    expect(await load.stop()).toEqual([]);
    await repaired(deployment);
    expect(await deployment.direct('locator', 'MGET', ...keys.map((key) => `loc:${key}`))).toEqual(
      keys.map(() => 'bucket-3'),
    );
    expect(await forks(deployment)).toEqual([]);
    expect((await deployment.cli('keep-together', 'remove', 'job:')).stderr).toMatch(
      /no keep-together rule 'job:'. The rules are: 'bull:'/,
    );
  });

  test('are not given unasked to a deployment that has locations', async () => {
    const deployment = await deploy('multi');
    await deployment.place('old', 'bucket-1');
    await deployment.proxy();
    expect(await rulesOf(deployment)).toEqual([]);
  });
});

test('a proxy that finds tags differently refuses to serve, and the way that it names corrects the recorded rule', async ({
  deployment,
  client,
}) => {
  const keys = names('', 60).map((i) => `{u${i % 6}}:${i}`);
  await write(client, keys);
  const suffix = ['--shard-key-rule', 'suffix'];
  for (const flags of [suffix, ['--shard-key-delimiters', '<>']])
    await expect(deployment.proxy(flags)).rejects.toThrow(
      /use the shard-key rule "cluster \{\}".*by mistake.*"keyferry shard-key-rule set --shard/,
    );
  expect((await deployment.cli('shard-key-rule', 'set', ...suffix)).stderr).toMatch(/stop the proxies/);

  await deployment.clear();
  expect((await deployment.cli('shard-key-rule', 'set', ...suffix)).status).toBe(0);
  await expect(deployment.proxy()).rejects.toThrow(/use the shard-key rule "suffix \{\}"/);
  expect(await read(await (await deployment.proxy(suffix)).connect(), keys)).toEqual(keys);
  await until(async () => (await locationOf(deployment, keys[59])) !== null);
});
