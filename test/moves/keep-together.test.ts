import { describe, expect, test } from 'vitest';
import { drain } from '../../src/moves/operations/buckets.js';
import { Deployment } from '../support/deployment.js';
import { forks, read, repaired, stateOf, write } from '../support/locator.js';
import { fill, holders, keyferry, locationOf, names, onScene, operate, startLoad } from '../support/moves.js';
import { until } from '../support/poll.js';

const bucketsOf = async (deployment, keys) =>
  new Set((await Promise.all(keys.map((key) => holders(deployment, key)))).flat());
const rulesOf = async (deployment) =>
  (await keyferry(deployment, 'keep-together', 'list', '--json')).json.rules.map(({ prefix }) => prefix);

describe('keep-together rules', () => {
  test(
    'of one proxy hold for all, beside those of a new deployment, and a group moves as one',
    onScene({}, async ({ deployment, client }) => {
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
      expect((await keyferry(deployment, 'locate', 'user:7:3', '--json')).json.shardKey).toBe('user:7:');

      for (const prefix of ['app:', 'user:7:']) {
        const home = await locationOf(deployment, prefix);
        await operate(deployment, (site) => drain(site, home, {}));
        expect(await read(client, names(prefix, 20))).toEqual(names(prefix, 20));
      }
      expect((await keyferry(deployment, 'gc', '--json')).json.removed).toBe(0);
    }),
  );

  test(
    'are added and removed while clients count and wait, and existing keys go to the bucket that has most',
    onScene({}, async ({ deployment, proxies, client }) => {
      const keys = names('job:', 300);
      await fill(deployment, 'bucket-3', ['job:large'], 'x'.repeat(100_000));
      await deployment.place('job:queue', 'bucket-1');
      const worker = await proxies[1].connect();
      worker.send(['BLPOP', 'job:queue', 0]);
      await client.pipeline(keys.map((key) => ['SET', key, 0]));
      const load = await startLoad(proxies, [...keys, ...names('other', 30)]);

      expect((await keyferry(deployment, 'keep-together', 'add', 'job:', '--dry-run')).code).toBe(0);
      expect((await stateOf(deployment)).prefixes).not.toContain('job:');
      expect((await keyferry(deployment, 'keep-together', 'add', 'job:', '--json')).json).toMatchObject({
        ok: true,
        changed: true,
      });
      expect((await deployment.direct('bucket-3', 'KEYS', 'job:*')).length).toBe(keys.length + 1);
      await client.call('RPUSH', 'job:queue', 'work');
      expect(await worker.read()).toEqual(['job:queue', 'work']);

      expect((await keyferry(deployment, 'keep-together', 'remove', 'job:')).code).toBe(0);
      await load.verify();
      await repaired(deployment);
      expect(await deployment.direct('locator', 'MGET', ...keys.map((key) => `loc:${key}`))).toEqual(
        keys.map(() => 'bucket-3'),
      );
      expect(await forks(deployment)).toEqual([]);
      expect((await keyferry(deployment, 'keep-together', 'remove', 'job:')).stderr).toMatch(
        /no keep-together rule 'job:'. The rules are: 'bull:'/,
      );
    }),
  );

  test('are not given unasked to a deployment that has locations', async () => {
    const deployment = await Deployment.start('multi');
    try {
      await deployment.place('old', 'bucket-1');
      await deployment.proxy();
      expect(await rulesOf(deployment)).toEqual([]);
    } finally {
      await deployment.stop();
    }
  });
});

test(
  'a proxy that finds tags differently refuses to serve, and the way that it names corrects the recorded rule',
  onScene({}, async ({ deployment, client }) => {
    const keys = names('', 60).map((i) => `{u${i % 6}}:${i}`);
    await write(client, keys);
    const suffix = ['--shard-key-rule', 'suffix'];
    for (const flags of [suffix, ['--shard-key-delimiters', '<>']])
      await expect(deployment.proxy(flags)).rejects.toThrow(
        /use the shard-key rule "cluster \{\}".*by mistake.*"keyferry shard-key-rule set --shard/,
      );
    expect((await keyferry(deployment, 'shard-key-rule', 'set', ...suffix)).stderr).toMatch(
      /stop the proxies/,
    );

    await deployment.clear();
    expect((await keyferry(deployment, 'shard-key-rule', 'set', ...suffix)).code).toBe(0);
    await expect(deployment.proxy()).rejects.toThrow(/use the shard-key rule "suffix \{\}"/);
    expect(await read(await (await deployment.proxy(suffix)).connect(), keys)).toEqual(keys);
    await until(async () => (await locationOf(deployment, keys[59])) !== null);
  }),
);
