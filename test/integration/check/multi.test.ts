import { existsSync } from 'node:fs';
import { beforeAll, expect, onTestFinished, test } from 'vitest';
import {
  check,
  configure,
  grantLeastRights,
  HEALTHY,
  internalKey,
  registerOlderProxy,
} from '../../support/check.js';
import type { Deployment } from '../../support/deployment.js';
import { sharedDeployment } from '../../support/fixtures.js';
import { runCli, tempFile } from '../../support/settings.js';

const deployment = sharedDeployment('multi', {
  ...HEALTHY,
  buckets: ['bucket-1', 'bucket-2'],
  downAfterMs: 30_000,
  flush: true,
});
let locator: ReturnType<Deployment['topology']['nodes']>[0];
let master: typeof locator;
let replica: typeof locator;
const checkDeployment = (...flags) =>
  check([...deployment.flags, '--failover-wait', '1m', '--replica-max-lag', '10s', ...flags]);

beforeAll(async () => {
  [locator] = deployment.nodes('locator');
  [master, replica] = deployment.nodes('bucket-1');
});

test('sound servers with a proxy and keys give no finding, even with --strict', async () => {
  const client = await (await deployment.proxy()).connect();
  await client.call('MSET', 'a', 1, 'b{x}', 2, Buffer.from([0xff, 0]), 3);
  expect(await checkDeployment('--strict')).toMatchObject({
    ok: true,
    status: 0,
    findings: [],
    answered: { sentinels: 3, servers: 6 },
  });
});

test('it writes nothing, not even the buckets that a proxy would add', async () => {
  const changes = () =>
    Promise.all(
      [locator, master].map(async (node) => (await node.info('persistence')).rdb_changes_since_last_save),
    );
  const before = await changes();
  expect((await checkDeployment()).status).toBe(0);
  expect(await changes()).toEqual(before);
  expect(await locator.call('DBSIZE')).toBe(0);
});

test('the text names each problem and its remedy, and an error fails the command', async () => {
  await configure(locator, { maxmemory: '1gb', 'maxmemory-policy': 'allkeys-lru' });
  const { status, stdout, stderr } = await runCli(['check', ...deployment.flags, '--timeout', '10s']);
  expect(stdout).toMatch(
    /^error \[locator-evicts\] locator master .*allkeys-lru.*\n {2}Run CONFIG SET maxmemory-policy noeviction/,
  );
  expect(stdout).toMatch(/3 Sentinels and 6 Redis servers answered: 1 error and \d warnings/);
  expect([status, stderr]).toEqual([1, expect.stringContaining('the check found 1 error')]);
});

test.each([
  ['locator', { appendonly: 'no' }, 'error locator-not-persistent'],
  ['locator', { appendonly: 'no', save: '3600 1000000' }, 'warning locator-no-aof'],
  ['locator', { 'maxmemory-policy': 'allkeys-lfu' }, 'warning locator-evicts'],
  ['locator', { maxmemory: '1' }, 'error memory-full'],
  ['master', { appendonly: 'no' }, 'warning not-persistent'],
  ['master', { 'min-replicas-to-write': 2 }, 'error writes-refused'],
  ['master', { 'min-replicas-to-write': 1 }, 'warning too-few-replicas'],
  ['replica', { 'proto-max-bulk-len': '1mb' }, 'warning bulk-limit'],
  ['replica', { 'replica-priority': 0 }, 'error no-replica, warning replica-barred'],
])('a %s with %j gives %s', async (which, settings, kinds) => {
  await configure({ locator, master, replica }[which], settings);
  const report = await checkDeployment();
  expect(report.kinds.join(', ')).toBe(kinds);
  expect(report.status).toBe(kinds.startsWith('error') ? 1 : 0);
});

test('a replica that does not apply its stream lags', async () => {
  await replica.call('CLIENT', 'PAUSE', 60_000, 'WRITE');
  onTestFinished(() => replica.call('CLIENT', 'UNPAUSE'));
  await master.call('EVAL', 'redis.call("SET", "k", 1) redis.call("DEL", "k")', 0);
  const report = await checkDeployment('--replica-max-lag', '200ms');
  expect(
    report.findings.filter(({ code }) => code === 'replica-lags').map(({ subject }) => subject),
  ).toContain(`bucket-1 replica 127.0.0.1:${replica.address.port}`);
});

test('--strict fails on a warning: Sentinel is slower than failover-wait', async () => {
  expect(await checkDeployment('--failover-wait', '10s', '--strict')).toMatchObject({
    status: 1,
    kinds: ['warning slow-detection'],
  });
});

test('members that Sentinel does not know, the locator as a member, and a bucket that left undrained', async () => {
  await locator.call('SADD', 'members', 'typo\x1b[2J', 'locator');
  await locator.call('RPUSH', internalKey('roster'), 'lost', 'emptied');
  await locator.call('HSET', internalKey('closed'), 'emptied', 'drained');
  const report = await checkDeployment();
  expect(report.findings.map(({ code, subject }) => [code, subject])).toEqual([
    ['locator-is-member', 'locator'],
    ['unknown-member', 'typo\x1b[2J'],
    ['bucket-gone', 'lost'],
  ]);
  expect((await runCli(['check', ...deployment.flags])).stdout).not.toContain('\x1b');
});

test('no open bucket, a wrong locator name, and a set that is no set', async () => {
  expect((await check(deployment.sentinelFlags)).kinds).toContain('error no-open-bucket');
  expect((await checkDeployment('--locator-master-name', 'locater')).of('unknown-master').problem).toContain(
    "'locator'",
  );
  await locator.call('SET', 'members', 'x');
  expect((await checkDeployment()).of('locator-unreadable').problem).toContain('WRONGTYPE');
});

test('settings with another shard-key rule than the recorded one are an error, also once the proxies are gone', async () => {
  await deployment.proxy();
  const expectMismatch = async () =>
    expect((await checkDeployment('--shard-key-rule', 'suffix')).findings).toEqual([
      {
        severity: 'error',
        code: 'shard-key-rule',
        subject: 'settings',
        problem: expect.stringMatching(/refuse to start.*"cluster {}" and these settings "suffix {}"/),
        mend: expect.stringMatching(/^Use --shard-key-rule cluster.*keyferry shard-key-rule set/),
      },
    ]);
  await expectMismatch();
  await deployment.clear();
  await expectMismatch();
});

test('older proxies that disagree on the shard-key rule are named, and the last rule counts once they are gone', async () => {
  await registerOlderProxy(deployment, 'suffix {}');
  expect((await checkDeployment()).of('shard-key-rule').problem).toContain(
    '127.0.0.1:7 on elder has "suffix {}"',
  );
  await locator.call('DEL', internalKey('proxies'));
  expect((await checkDeployment()).of('shard-key-rule').problem).toContain(
    'the last proxy that ran had "suffix {}"',
  );
  await locator.call('SET', internalKey('rule'), 'cluster {} with keep-together rules');
  expect((await checkDeployment()).kinds).toEqual([]);
});

test('a batch with no mover, and a drain that was left off', async () => {
  await locator.call(
    'HSET',
    internalKey('batch'),
    'deadline',
    Date.now() + 600_000,
    'from',
    'bucket-1',
    'to',
    'bucket-2',
  );
  expect((await checkDeployment()).kinds).toEqual([]);
  await locator.call('HSET', internalKey('batch'), 'deadline', 0);
  await locator.call('HSET', internalKey('closed'), 'bucket-1', 'draining');
  expect((await checkDeployment()).kinds).toEqual(['error stuck-move', 'warning drain-unfinished']);
});

test('keys that no location leads to are found, until they are adopted', async () => {
  await master.call('MSET', 'found', 1, 'unplaced', 2);
  await deployment.place('found', 'bucket-1');
  expect((await checkDeployment()).of('keys-without-location')).toMatchObject({
    severity: 'warning',
    problem: expect.stringContaining("1 of 2 sampled keys, such as 'unplaced'"),
    mend: expect.stringContaining('repairs the locator by itself'),
  });
  expect((await runCli(['adopt', ...deployment.flags.slice(2)])).status).toBe(0);
  expect((await checkDeployment()).kinds).toEqual([]);
  // The locator is no longer in doubt, so nothing looks for a key that appears now.
  await master.call('SET', 'bypassed', 3);
  expect((await checkDeployment()).kinds).toEqual(['error keys-without-location']);
});

test('the documented rights are enough, and one that is missing on a replica or a Sentinel is named', async () => {
  const user = await grantLeastRights(deployment);
  expect((await checkDeployment(...user)).kinds).toEqual(['note config-unchecked']);
  const withFallback = await checkDeployment(...user, '--fallback-dir', `${tempFile('')}.d`);
  expect(withFallback.of('missing-rights').problem).toContain('+acl|list');
  await locator.call('ACL', 'SETUSER', 'keyferry', '-pttl');
  await master.call('ACL', 'SETUSER', 'keyferry', '-script|exists');
  const lacking = await checkDeployment(...user);
  expect([lacking.status, lacking.kinds]).toEqual([0, ['warning optional-rights', 'note config-unchecked']]);
  expect(lacking.findings.slice(0, 2).map(({ problem }) => /\+[a-z|]+/.exec(problem)[0])).toEqual([
    '+script|exists',
    '+pttl',
  ]);
  await replica.call('ACL', 'SETUSER', 'keyferry', '-restore', '-client|kill', '-append');
  await deployment.sentinels[1].call('ACL', 'SETUSER', 'keyferry', '-psubscribe');
  await master.call('ACL', 'SETUSER', 'keyferry', '+acl|dryrun', '-eval', '-dump');
  const { findings } = await checkDeployment(...user);
  expect(findings.filter(({ code }) => code === 'missing-rights').map(({ problem }) => problem)).toEqual([
    "the proxy's user lacks +eval +dump",
    "the proxy's user lacks +restore +client|kill",
    expect.stringMatching(/NOPERM.*psubscribe/),
  ]);
});

test.each(['redis', 'sentinel'])(
  'wrong %s credentials are an error that does not show them',
  async (kind) => {
    const report = await checkDeployment(`--${kind}-username`, 'nobody', `--${kind}-password`, 's3cret');
    expect(report.of('credentials')).toMatchObject({
      severity: 'error',
      mend: expect.stringContaining(`${kind}-password`),
    });
    expect(report.stdout).not.toContain('s3cret');
  },
);

test('a listener that others can reach needs a password, and cannot trust its clients', async () => {
  expect((await checkDeployment('--http-addr', ':1')).of('open-listener').subject).toBe('http-addr :1');
  expect((await checkDeployment('--listen-addr', 'localhost:1')).kinds).toEqual([]);
  expect((await checkDeployment('--listen-addr', ':1', '--trust-clients')).kinds).toEqual([
    'error trust-clients',
    'warning open-listener',
  ]);
});

test('fallback-dir must be a folder, or one that could be made', async () => {
  const file = tempFile('');
  expect((await checkDeployment('--fallback-dir', `${file}.d/new`)).kinds).toEqual([]);
  expect(existsSync(`${file}.d`)).toBe(false);
  expect((await checkDeployment('--fallback-dir', `${file}/new`)).kinds).toEqual(['warning fallback-dir']);
});

test('a config file that a proxy would not start from fails', async () => {
  const noMode = await check(['--config', tempFile('bucket-name: bucket-1'), ...deployment.sentinelFlags]);
  expect(noMode.of('no-mode').mend).toContain('mode: multi');
  expect(await check(['--config', tempFile('cache-size: lots')])).toMatchObject({
    status: 1,
    ok: false,
    error: expect.stringContaining(':1: cache-size'),
  });
});
