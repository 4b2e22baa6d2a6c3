import { pino } from 'pino';
import { expect, onTestFinished, test } from 'vitest';
import { proxyOptionsFromArgs } from '../../../src/cli/options-from-args.js';
import { formatAddress } from '../../../src/common/address.js';
import { CheckRun } from '../../../src/tools/check/check-run.js';
import { checkCertificates } from '../../../src/tools/check/listener.js';
import { makeCertificates } from '../../support/certificates.js';
import { check, HEALTHY } from '../../support/check.js';
import { deploy } from '../../support/fixtures.js';
import { until } from '../../support/poll.js';

const checkRunWith = (...flags) =>
  new CheckRun({
    ...proxyOptionsFromArgs(['--single-bucket', 'b', ...flags], pino({ enabled: false })),
    timeoutMs: 1000,
  });

test('Sentinels that go down are found through a peer, until there is no quorum and then none at all', async () => {
  const deployment = await deploy('single', { ...HEALTHY, downAfterMs: 30_000 });
  const [first, second, third] = deployment.sentinels;
  const flags = [
    '--single-bucket',
    'bucket-1',
    '--failover-wait',
    '1m',
    '--sentinel-addr',
    formatAddress(first.address),
  ];
  expect((await check(flags)).kinds).toEqual(['warning one-sentinel-addr']);

  await third.kill();
  await until(async () => (await check(flags)).of('no-spare-sentinel'));
  expect((await check(flags)).of('sentinel-unreachable').subject).toContain(formatAddress(third.address));
  await second.kill();
  const { problem } = await until(async () => (await check(flags)).of('no-quorum'));
  expect(problem).toBe('a failover needs 2 Sentinels, and 1 of 3 can vote');
  await first.freeze();
  expect(await check([...flags, '--timeout', '200ms'])).toMatchObject({
    status: 1,
    kinds: ['error no-sentinel', 'warning sentinel-unreachable'],
  });
});

test('Sentinels that name different masters disagree', async () => {
  const [one, other] = await Promise.all([deploy('single'), deploy('single')]);
  const report = await check([...one.flags, ...other.sentinelFlags]);
  for (const deployment of [one, other])
    expect(report.of('sentinels-disagree').problem).toContain(
      formatAddress(deployment.node('bucket-1').address),
    );
});

test('a replica that is cut off, promoted by hand or dead cannot take over, and a frozen master ends the wait', async () => {
  const deployment = await deploy('single', { ...HEALTHY, sentinels: 1, downAfterMs: 30_000 });
  const [master, replica] = deployment.nodes('bucket-1');
  const expectKinds = async (...kinds) =>
    expect((await check(deployment.flags)).kinds).toEqual(expect.arrayContaining(kinds));

  await replica.call('CONFIG', 'SET', 'masteruser', 'nobody', 'masterauth', 'wrong');
  await replica.call('CLIENT', 'KILL', 'TYPE', 'master');
  await expectKinds('error no-replica', 'warning replica-unlinked');
  await replica.call('REPLICAOF', 'NO', 'ONE');
  await expectKinds('error no-replica', 'warning second-master');
  await replica.kill();
  await expectKinds('error no-replica', 'warning redis-unreachable');

  await master.freeze();
  const frozen = await until(async () =>
    (await check([...deployment.flags, '--timeout', '300ms'])).of('redis-unreachable'),
  );
  expect(frozen).toMatchObject({ severity: 'error', problem: 'cannot be asked: no reply in 300 ms' });
});

test('one server under two names, a bucket with no replica, and ports of the wrong kind', async () => {
  const deployment = await deploy('multi', { buckets: ['bucket-1'] });
  const { address } = deployment.node('bucket-1');
  await deployment.sentinels[0].call('SENTINEL', 'MONITOR', 'twin', address.host, address.port, 1);
  const report = await check([...deployment.flags, '--bucket-name', 'twin']);
  expect(report.of('shared-master').problem).toContain("'bucket-1'");
  expect(report.of('no-replica').mend).toContain(`REPLICAOF 127.0.0.1 ${address.port}`);
  for (const flag of ['--sentinel-addr', '--redis-addr'])
    expect((await check([flag, formatAddress(address)])).kinds).toContain('error wrong-server');
});

test('an untrusted certificate is told from a server that is down, and a password closes the listener', async () => {
  const certificates = await makeCertificates();
  onTestFinished(() => certificates.remove());
  const deployment = await deploy('single', { tls: certificates.server, redisPassword: 'pw' });
  const flags = [
    ...deployment.flags,
    '--listen-addr',
    ':1',
    '--redis-password',
    'pw',
    '--redis-tls',
    '--sentinel-tls',
    '--sentinel-tls-ca-file',
    certificates.ca,
  ];
  expect((await check(flags)).of('tls').mend).toContain('redis-tls');
  const unverified = await check([...flags, '--no-redis-tls-verify']);
  expect(unverified.kinds).toContain('warning tls-unverified');
  expect([unverified.answered.servers, unverified.of('open-listener')]).toEqual([1, undefined]);

  // The certificate lasts two days.
  const severityIn = (days) => {
    const checkRun = checkRunWith(
      '--tls-cert-file',
      certificates.server.cert,
      '--tls-key-file',
      certificates.server.key,
    );
    checkCertificates(checkRun, Date.now() + days * 86_400_000);
    return checkRun.findings.sorted[0]?.severity;
  };
  expect([-20, 0, 3].map(severityIn)).toEqual([undefined, 'warning', 'error']);
});

test('a cluster is sound until a slot is half moved, a replica is barred, a slot is dropped and a master dies', async () => {
  const deployment = await deploy('cluster', {
    replicas: 1,
    redisConfig: HEALTHY.redisConfig,
    downAfterMs: 30_000,
  });
  const flags = [...deployment.flags, '--failover-wait', '1m'];
  expect(await check(flags)).toMatchObject({ status: 0, findings: [], answered: { servers: 6 } });
  expect((await check(deployment.flags)).kinds).toEqual(['warning slow-detection']);

  const [[first, replica], [second]] = deployment.buckets.map((name) => deployment.nodes(name));
  await first.call('CLUSTER', 'SETSLOT', 0, 'MIGRATING', await second.call('CLUSTER', 'MYID'));
  await replica.call('CONFIG', 'SET', 'cluster-replica-no-failover', 'yes');
  expect((await check(flags)).kinds).toEqual([
    'error no-replica',
    'warning replica-barred',
    'warning slot-migrating',
  ]);

  await first.call('CLUSTER', 'DELSLOTS', 1);
  await second.kill();
  expect((await check(flags)).kinds).toEqual(
    expect.arrayContaining(['error slots-unserved', 'error redis-unreachable']),
  );
});
