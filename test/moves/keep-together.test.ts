import { describe, expect, test } from 'vitest';
import { drain } from '../../src/moves/operations/buckets.js';
import { Rig } from '../support/deployment.js';
import { forks, read, repaired, stateOf, write } from '../support/locator.js';
import { fill, holders, keyferry, locationOf, names, onScene, operate, startLoad } from '../support/moves.js';
import { until } from '../support/poll.js';

const bucketsOf = async (rig, keys) =>
  new Set((await Promise.all(keys.map((key) => holders(rig, key)))).flat());
const rulesOf = async (rig) =>
  (await keyferry(rig, 'keep-together', 'list', '--json')).json.rules.map(({ prefix }) => prefix);

describe('keep-together rules', () => {
  test(
    'of one proxy hold for all, beside those of a new deployment, and a group moves as one',
    onScene({}, async ({ rig, client }) => {
      await rig.proxy(['--keep-together', 'user:*:', '--keep-together', 'app:']);
      const carts = names('user:', 30).map((user) => `${user}:cart`);
      await write(client, [
        ...names('bull:q', 20),
        ...names('app:', 20),
        'app:{own}',
        ...carts,
        ...names('user:7:', 20),
      ]);
      for (const prefix of ['bull:q', 'app:', 'user:7:'])
        expect((await bucketsOf(rig, names(prefix, 20))).size).toBe(1);
      expect((await bucketsOf(rig, carts)).size).toBe(3);
      expect(await locationOf(rig, 'own')).not.toBe(null);
      expect(await rulesOf(rig)).toEqual(expect.arrayContaining(['bull:', 'user:*:', 'app:']));
      expect((await keyferry(rig, 'locate', 'user:7:3', '--json')).json.shardKey).toBe('user:7:');

      for (const prefix of ['app:', 'user:7:']) {
        const home = await locationOf(rig, prefix);
        await operate(rig, (deployment) => drain(deployment, home, {}));
        expect(await read(client, names(prefix, 20))).toEqual(names(prefix, 20));
      }
      expect((await keyferry(rig, 'gc', '--json')).json.removed).toBe(0);
    }),
  );

  test(
    'are added and removed while clients count and wait, and existing keys go to the bucket that has most',
    onScene({}, async ({ rig, proxies, client }) => {
      const keys = names('job:', 300);
      await fill(rig, 'bucket-3', ['job:large'], 'x'.repeat(100_000));
      await rig.place('job:queue', 'bucket-1');
      const worker = await proxies[1].connect();
      worker.send(['BLPOP', 'job:queue', 0]);
      await client.pipeline(keys.map((key) => ['SET', key, 0]));
      const load = await startLoad(proxies, [...keys, ...names('other', 30)]);

      expect((await keyferry(rig, 'keep-together', 'add', 'job:', '--dry-run')).code).toBe(0);
      expect((await stateOf(rig)).prefixes).not.toContain('job:');
      expect((await keyferry(rig, 'keep-together', 'add', 'job:', '--json')).json).toMatchObject({
        ok: true,
        changed: true,
      });
      expect((await rig.direct('bucket-3', 'KEYS', 'job:*')).length).toBe(keys.length + 1);
      await client.call('RPUSH', 'job:queue', 'work');
      expect(await worker.read()).toEqual(['job:queue', 'work']);

      expect((await keyferry(rig, 'keep-together', 'remove', 'job:')).code).toBe(0);
      await load.verify();
      await repaired(rig);
      expect(await rig.direct('locator', 'MGET', ...keys.map((key) => `loc:${key}`))).toEqual(
        keys.map(() => 'bucket-3'),
      );
      expect(await forks(rig)).toEqual([]);
      expect((await keyferry(rig, 'keep-together', 'remove', 'job:')).stderr).toMatch(
        /no keep-together rule 'job:'. The rules are: 'bull:'/,
      );
    }),
  );

  test('are not given unasked to a deployment that has locations', async () => {
    const rig = await Rig.start('multi');
    try {
      await rig.place('old', 'bucket-1');
      await rig.proxy();
      expect(await rulesOf(rig)).toEqual([]);
    } finally {
      await rig.stop();
    }
  });
});

test(
  'a proxy that finds tags differently refuses to serve, and the way that it names corrects the recorded rule',
  onScene({}, async ({ rig, client }) => {
    const keys = names('', 60).map((i) => `{u${i % 6}}:${i}`);
    await write(client, keys);
    const suffix = ['--shard-key-rule', 'suffix'];
    for (const flags of [suffix, ['--shard-key-delimiters', '<>']])
      await expect(rig.proxy(flags)).rejects.toThrow(
        /use the shard-key rule "cluster \{\}".*by mistake.*"keyferry shard-key-rule set --shard/,
      );
    expect((await keyferry(rig, 'shard-key-rule', 'set', ...suffix)).stderr).toMatch(/stop the proxies/);

    await rig.clear();
    expect((await keyferry(rig, 'shard-key-rule', 'set', ...suffix)).code).toBe(0);
    await expect(rig.proxy()).rejects.toThrow(/use the shard-key rule "suffix \{\}"/);
    expect(await read(await (await rig.proxy(suffix)).connect(), keys)).toEqual(keys);
    await until(async () => (await locationOf(rig, keys[59])) !== null);
  }),
);
