/** Runs the released keyferry, built from this repository's history, beside the present one. */

import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { afterAll, beforeAll, beforeEach, expect, test } from 'vitest';
import { names } from '../support/commands.js';
import type { Deployment } from '../support/deployment.js';
import { deploy } from '../support/fixtures.js';
import { countAcrossProxies } from '../support/load.js';
import { forks, read, repaired, stateOf, write } from '../support/locator.js';
import { holders, locationOf } from '../support/moves.js';
import { until } from '../support/poll.js';

const RELEASED = '90660cce538bcae7462617b2e53bf38d48406948';
const ROOT = fileURLToPath(new URL('../..', import.meta.url));

const folder = mkdtempSync(join(tmpdir(), 'keyferry-released-'));
const main = join(folder, 'dist/cli/main.js');
beforeAll(() => {
  const archive = execFileSync('git', ['archive', RELEASED, 'src', 'package.json', 'tsconfig.json'], {
    cwd: ROOT,
    maxBuffer: 2 ** 26,
  });
  execFileSync('tar', ['-x', '-C', folder], { input: archive });
  symlinkSync(join(ROOT, 'node_modules'), join(folder, 'node_modules'));
  execFileSync('npm', ['run', '--silent', 'build'], { cwd: folder });
});
afterAll(() => rmSync(folder, { recursive: true }));

let deployment: Deployment;
beforeEach(async () => {
  deployment = await deploy('multi');
});

const startReleased = (...flags) => deployment.proxyProcess(flags, { main });
const stop = (proxy) => proxy.child.kill('SIGTERM') && proxy.exited;

test('both serve the same keys while the commands of either move them, and the released one can take over again', async () => {
  const old = await startReleased();
  const keys = [...names('n', 200), ...names('{tag}', 20), ...names('bull:', 20)];
  await (await old.connect()).pipeline(keys.map((key) => ['SET', key, 0]));
  const fresh = await deployment.proxy();
  const load = await countAcrossProxies([old, fresh], keys);
  expect((await deployment.cli('bucket', 'drain', 'bucket-1')).status).toBe(0);
  for (const command of [
    ['bucket', 'add', 'bucket-1'],
    ['bucket', 'drain', 'bucket-2'],
    ['gc'],
    ['adopt'],
    ['status'],
  ])
    expect(await deployment.spawnCli(command, { main }).ended).toMatchObject({ status: 0 });
  expect(await load.stop()).toEqual([]);
  expect((await stateOf(deployment)).prefixes).toEqual([]);

  const values = await read(await fresh.connect(), keys);
  await deployment.clear();
  expect(await read(await (await startReleased()).connect(), keys)).toEqual(values);
});

test.each(['is running', 'has come and gone'])(
  'a move takes along a tagged key of a released proxy that %s',
  async (state) => {
    const client = await (await deployment.proxy()).connect();
    await deployment.direct('locator', 'MSET', 'loc:owner', 'bucket-1', 'loc:heavy', 'bucket-2');
    await client.call('MSET', 'owner', 1, 'heavy', 'x'.repeat(20_000));
    if (state !== 'is running') await deployment.clear();
    const old = await startReleased();
    await (await old.connect()).call('SET', 'pet{owner}', 'v');
    if (state !== 'is running') await stop(old);
    await (state === 'is running' ? client : await (await deployment.proxy()).connect()).call(
      'COPY',
      'owner',
      'heavy',
    );
    expect(await holders(deployment, 'pet{owner}')).toEqual(['bucket-2']);
  },
);

test("a key that a released proxy's script makes is found, and the doubt ends with the upgrade", async () => {
  const old = await startReleased();
  const client = await (await deployment.proxy()).connect();
  await until(async () => (await stateOf(deployment)).doubts.every(({ cause }) => cause === 'older-proxy'));
  const keys = names('made', 20);
  await (await old.connect()).pipeline(
    keys.map((key) => ['EVAL', "redis.call('set', ARGV[1], ARGV[1])", 1, `for ${key}`, key]),
  );
  expect(await read(client, keys.slice(0, 10))).toEqual(keys.slice(0, 10));
  old.child.kill('SIGKILL');
  await repaired(deployment, 45_000);
  expect(await locationOf(deployment, keys[19])).not.toBe(null);
});

test('no rule is added while a released proxy runs, and its commands then refuse to separate the keys', async () => {
  const old = await startReleased();
  const keys = names('app:', 30);
  await write(await old.connect(), keys);
  const fresh = await deployment.proxy(['--keep-together', 'app:']);
  expect((await deployment.cli('keep-together', 'add', 'job:')).stderr).toMatch(
    /while a proxy of an earlier release is running/,
  );
  expect((await stateOf(deployment)).prefixes).toEqual([]);

  await stop(old);
  await until(async () => (await stateOf(deployment)).prefixes.includes('app:'));
  expect(await read(await fresh.connect(), keys)).toEqual(keys);
  await repaired(deployment);
  const refusal = { status: 1, stderr: expect.stringContaining('with keep-together rules') };
  expect(await deployment.spawnCli(['gc'], { main }).ended).toMatchObject(refusal);
  await deployment.clear();
  expect(await deployment.spawnCli(['bucket', 'drain', 'bucket-1'], { main }).ended).toMatchObject(refusal);
});

test('the shard-key rule of the released proxies is the one that counts', async () => {
  await startReleased('--shard-key-rule', 'suffix');
  await expect(deployment.proxy()).rejects.toThrow(/use the shard-key rule "suffix \{\}"/);
  await deployment.proxy(['--shard-key-rule', 'suffix']);
});

test('a locator that is emptied during the upgrade is repaired for both', async () => {
  const old = await startReleased();
  const keys = names('k', 200);
  await write(await old.connect(), keys);
  const client = await (await deployment.proxy()).connect();
  await deployment.direct('locator', 'FLUSHALL');
  expect(await read(client, keys)).toEqual(keys);
  expect(await read(await old.connect(), keys)).toEqual(keys);
  expect(await forks(deployment)).toEqual([]);
});
