import { expect, test } from 'vitest';
import { addRuleCommand } from '../../../src/routing/locator/state/script-advice.js';
import {
  check,
  fillBucket,
  grantLeastRights,
  internalKey,
  registerOlderProxy,
  renameAcross,
  runScriptWithUndeclaredKey,
} from '../../support/check.js';
import { sharedDeployment } from '../../support/fixtures.js';
import { until } from '../../support/poll.js';
import { runCli } from '../../support/settings.js';

const deployment = sharedDeployment('multi', { buckets: ['bucket-1', 'bucket-2'], flush: true });
const checkDeployment = (...flags) => check([...deployment.flags, ...flags]);
const keyferry = (...args) => runCli([...args, '--mode', 'multi', ...deployment.sentinelFlags]);
const locatorState = async () => JSON.parse((await keyferry('status', '--json')).stdout).locatorState;
const repaired = () => until(async () => !(await locatorState()).inDoubt, { timeout: 30_000 });
const allOf = ({ findings }, wanted) => findings.filter(({ code }) => code === wanted);

test('status and check say why the locator is in doubt, and which proxy has repaired how much', async () => {
  await fillBucket(deployment, 'bucket-1', 'old:', 5000);
  const proxy = await deployment.proxy(['--maintenance-rate', '100']);
  await until(async () => (await locatorState()).repair);
  expect(await locatorState()).toMatchObject({
    inDoubt: true,
    doubts: [{ cause: 'locator-loss', endsWith: 'repair' }],
    repair: { proxy: { address: `127.0.0.1:${proxy.address.port}` }, total: 5000, bucket: 'bucket-1' },
  });
  const progress = new RegExp(`:${proxy.address.port} on \\S+ has scanned \\d+ of 5,000 keys`);
  expect(await keyferry('status')).toMatchObject({ status: 0, stdout: expect.stringMatching(progress) });
  expect((await checkDeployment()).of('locator-in-doubt')).toMatchObject({
    severity: 'warning',
    problem: expect.stringContaining('the locator is empty and the buckets are not'),
    mend: expect.stringMatching(progress),
  });

  // The progress stays in the locator, where it counts only with a maintainer and while its doubts are current.
  await deployment.clear();
  expect((await keyferry('status')).stdout).toContain('No repair is running');
  await deployment.direct('locator', 'SET', internalKey('maintainer'), 'another');
  expect((await locatorState()).repair.proxy).toEqual({ id: 'another' });
  const stale = await deployment.direct('locator', 'GET', internalKey('repair'));
  expect((await keyferry('adopt')).status).toBe(0);
  await deployment.direct('locator', 'SET', internalKey('repair'), stale);
  expect(await locatorState()).toMatchObject({ inDoubt: false, repair: null });
});

test('a proxy with exactly the documented rights repairs, moves and records, and Redis refuses it nothing', async () => {
  const user = await grantLeastRights(deployment);
  await fillBucket(deployment, 'bucket-1', 'old:', 50);
  await deployment.direct('bucket-1', 'MSET', 'a{tag}', 1, 'twice', 1);
  await deployment.direct('bucket-2', 'MSET', 'b{tag}', 2, 'twice', 2);
  const proxy = await deployment.proxy([...user, '--keep-together', 'old:']);
  const onlyForkIsLeft = () =>
    until(async () => (await locatorState()).doubts.map(({ cause }) => cause).join() === 'fork', {
      timeout: 30_000,
    });
  await onlyForkIsLeft();
  await deployment.direct('locator', 'FLUSHALL');
  await until(() => proxy.logs.some(({ reason }) => reason === 'the locator was emptied'));
  await onlyForkIsLeft();

  const client = await proxy.connect();
  expect(await client.call('MGET', 'old:7', 'a{tag}', 'b{tag}')).toEqual(['7', '1', '2']);
  await renameAcross(deployment, client, 'cart:', 1);
  await runScriptWithUndeclaredKey(client, 'job:');
  await expect(client.call('EVALSHA', 'f'.repeat(40), 1, 'old:1')).rejects.toThrow('NOSCRIPT');
  await until(async () => (await locatorState()).crossBucket.count === 1);

  const report = await checkDeployment(...user);
  expect(report.of('forked-keys')).toMatchObject({
    severity: 'error',
    problem: expect.stringMatching(/'twice' of database 0 is in both .* get an error/),
  });
  expect(report.kinds.join()).not.toMatch(/rights|unreadable/);
  expect(await keyferry('status', ...user)).toMatchObject({
    status: 0,
    stdout: expect.stringMatching(/Keys in two buckets:\n {2}'twice'/),
  });
  // The check tries two commands that it can do without.
  for (const name of deployment.masterNames) {
    const refused = (await deployment.direct(name, 'ACL', 'LOG', 100)).map(
      (entry) => entry[entry.indexOf('object') + 1],
    );
    expect(refused.filter((command) => !['config|get', 'acl|dryrun'].includes(command))).toEqual([]);
  }
});

test('keys that keep being brought together, or that a script does not declare, are named until a rule joins them', async () => {
  const client = await (await deployment.proxy()).connect();
  await renameAcross(deployment, client, 'café:', 10);
  await renameAcross(deployment, client, 'rare:', 1);
  await runScriptWithUndeclaredKey(client, 'job:');
  await until(async () => (await locatorState()).crossBucket.count === 2);
  expect(await locatorState()).toMatchObject({
    doubts: [{ cause: 'script', endsWith: 'cause' }],
    scripts: { listed: [{ declared: 'job:id', rule: 'job:', suspected: false }] },
    crossBucket: {
      listed: [
        { prefix: 'café:', commands: 10, frequent: true },
        { prefix: 'rare:', frequent: false },
      ],
    },
  });
  const { stdout } = await keyferry('status');
  for (const text of ["add 'café:'", "add 'job:'", "rules: 'bull:'"]) expect(stdout).toContain(text);
  expect(stdout).not.toContain('No repair is running');
  const report = await checkDeployment();
  expect(allOf(report, 'cross-bucket-moves')).toMatchObject([
    { severity: 'warning', mend: expect.stringContaining("keep-together add 'café:'") },
  ]);
  expect(report.of('undeclared-keys')).toMatchObject({ severity: 'warning' });
  expect(report.of('locator-in-doubt')).toBeUndefined();

  for (const rule of ['café:', 'job:']) expect((await keyferry('keep-together', 'add', rule)).status).toBe(0);
  expect(await locatorState()).toMatchObject({
    scripts: { count: 0 },
    crossBucket: { listed: [{ prefix: 'rare:' }] },
  });
  expect((await checkDeployment()).kinds.join()).not.toMatch(
    /cross-bucket|undeclared|without-location|shard-key/,
  );
});

test('a script that is only suspected is a note', async () => {
  const client = await (await deployment.proxy()).connect();
  await client.call('EVAL', "redis.call('SET', redis.call('GET', KEYS[1]) or KEYS[1], 1)", 1, '{q}:pointer');
  expect((await checkDeployment()).of('undeclared-keys').severity).toBe('note');
});

test("a library's rule is suggested for one key among many, in any database, unless it has a tag", async () => {
  await fillBucket(deployment, 'bucket-1', 'bulk:', 20_000);
  await deployment.direct('bucket-1', 'MSET', 'bull:mail:id', 1, 'groupmq:{q}:id', 1);
  await deployment.direct('bucket-2', 'EVAL', 'redis.call("SELECT", 3) redis.call("SET", "rsmq:q", 1)', 0);
  const subjects = async (...flags) =>
    allOf(await checkDeployment(...flags), 'library-rule').map((it) => it.subject);
  expect(await subjects()).toEqual(["prefix 'bull:'", "prefix 'rsmq:'"]);
  expect(await subjects('--keep-together', 'bull:')).toEqual(["prefix 'rsmq:'"]);
});

test('a rule of the settings that the locator lacks is named, and an older proxy beside rules in use is an error', async () => {
  const rule = ['--keep-together', 'app:'];
  expect((await checkDeployment(...rule)).of('rule-not-added')).toMatchObject({
    severity: 'note',
    subject: "keep-together 'app:'",
  });
  await deployment.proxy(rule);
  await repaired();
  expect((await checkDeployment(...rule)).kinds.join()).not.toMatch(/rule/);

  await registerOlderProxy(deployment);
  await until(async () => (await locatorState()).inDoubt);
  const report = await checkDeployment('--keep-together', 'more:');
  expect(report.of('older-proxy').problem).toContain('127.0.0.1:7 on elder');
  expect(report.kinds).toEqual(
    expect.arrayContaining(['error older-proxy', 'warning rule-not-added', 'note older-proxy-doubt']),
  );
  expect(report.kinds.join()).not.toMatch(/locator-in-doubt|shard-key-rule/);
});

test('that breadis may be running is no doubt', async () => {
  await deployment.proxy(['--shard-key-rule', 'suffix']);
  await until(async () =>
    (await deployment.direct('locator', 'GET', internalKey('state'))).includes('unrecorded-tags'),
  );
  expect(await locatorState()).toMatchObject({ inDoubt: false, doubts: [] });
});

test('a suggested command is safe to paste into a shell', () => {
  expect(addRuleCommand("a';b\n")).toBe("keyferry keep-together add 'a'\\'';b\\x0a'");
});
