import { expect } from 'vitest';
import { names } from '../../support/commands.js';
import { test } from '../../support/fixtures.js';
import { OWN, read, write } from '../../support/locator.js';
import { sizes } from '../../support/moves.js';

const KEYS = names('k', 60);

test.for([
  [['--locator-prefix', 'at:'], /locations are under locator-prefix 'loc:'/],
  [['--locator-set-name', 'open'], /deployment with locator-set-name 'members'/],
  [['--locator-set-name', 'open', '--locator-prefix', 'at:'], /deployment with locator-set-name 'members'/],
])("an operator's command with %s changes nothing", async ([flags, problem], { deployment, client }) => {
  await write(client, KEYS);
  const before = await sizes(deployment);
  const adopt = ['adopt', '--bucket-name', deployment.buckets.join(',')];
  for (const command of [adopt, [...adopt, '--dry-run']])
    expect(await deployment.cli(...command, ...flags)).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(problem),
    });
  expect((await deployment.cli('bucket', 'drain', 'bucket-1', ...flags)).status).toBe(1);
  expect(await sizes(deployment)).toEqual(before);
  expect(await deployment.direct('locator', 'EXISTS', 'open', 'at:k0')).toBe(0);
});

test('a proxy with another prefix or set does not start, and a prefix can be recorded anew', async ({
  deployment,
  client,
}) => {
  await write(client, KEYS);
  const prefix = ['--locator-prefix', 'at:'];
  await expect(deployment.proxy(['--locator-set-name', 'open'])).rejects.toThrow(
    /locator-set-name 'members'/,
  );
  await expect(deployment.proxy(prefix)).rejects.toThrow(/shard-key-rule set --locator-prefix 'at:'/);
  expect((await deployment.cli('shard-key-rule', 'set', ...prefix)).stderr).toMatch(/stop the proxies/);
  await deployment.clear();
  expect((await deployment.cli('shard-key-rule', 'set', ...prefix)).status).toBe(0);
  expect(await read(await (await deployment.proxy(prefix)).connect(), KEYS)).toEqual(KEYS);
});

test('locations that an earlier release stored under another prefix are noticed', async ({
  deployment,
  client,
}) => {
  await write(client, KEYS);
  await deployment.clear();
  await deployment.direct('locator', 'DEL', `${OWN}state`, `${OWN}state-id`, 'keyferry:v1:deployments');
  expect((await deployment.cli('adopt', '--locator-prefix', 'at:')).stderr).toMatch(
    /no location under locator-prefix 'at:', and has 'loc:k\d+'/,
  );
});
