import { expect, test } from 'vitest';
import { OWN, read, write } from '../support/locator.js';
import { keyferry, names, onScene, sizes } from '../support/moves.js';

const KEYS = names('k', 60);

test.each([
  [['--locator-prefix', 'at:'], /locations are under locator-prefix 'loc:'/],
  [['--locator-set-name', 'open'], /deployment with locator-set-name 'members'/],
  [['--locator-set-name', 'open', '--locator-prefix', 'at:'], /deployment with locator-set-name 'members'/],
])("an operator's command with %s changes nothing", (flags, problem) =>
  onScene({}, async ({ rig, client }) => {
    await write(client, KEYS);
    const before = await sizes(rig);
    const adopt = ['adopt', '--bucket-name', rig.buckets.join(',')];
    for (const command of [adopt, [...adopt, '--dry-run']])
      expect(await keyferry(rig, ...command, ...flags)).toMatchObject({
        code: 1,
        stderr: expect.stringMatching(problem),
      });
    expect((await keyferry(rig, 'bucket', 'drain', 'bucket-1', ...flags)).code).toBe(1);
    expect(await sizes(rig)).toEqual(before);
    expect(await rig.direct('locator', 'EXISTS', 'open', 'at:k0')).toBe(0);
  })(),
);

test(
  'a proxy with another prefix or set does not start, and a prefix can be recorded anew',
  onScene({}, async ({ rig, client }) => {
    await write(client, KEYS);
    const prefix = ['--locator-prefix', 'at:'];
    await expect(rig.proxy(['--locator-set-name', 'open'])).rejects.toThrow(/locator-set-name 'members'/);
    await expect(rig.proxy(prefix)).rejects.toThrow(/shard-key-rule set --locator-prefix 'at:'/);
    expect((await keyferry(rig, 'shard-key-rule', 'set', ...prefix)).stderr).toMatch(/stop the proxies/);
    await rig.clear();
    expect((await keyferry(rig, 'shard-key-rule', 'set', ...prefix)).code).toBe(0);
    expect(await read(await (await rig.proxy(prefix)).connect(), KEYS)).toEqual(KEYS);
  }),
);

test(
  'locations that an earlier release stored under another prefix are noticed',
  onScene({}, async ({ rig, client }) => {
    await write(client, KEYS);
    await rig.clear();
    await rig.direct('locator', 'DEL', `${OWN}state`, `${OWN}state-id`, 'keyferry:v1:deployments');
    expect((await keyferry(rig, 'adopt', '--locator-prefix', 'at:')).stderr).toMatch(
      /no location under locator-prefix 'at:', and has 'loc:k\d+'/,
    );
  }),
);
