import { readdirSync, readFileSync, rmSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { formatAddress } from '../../../src/common/address.js';
import { leasePort } from '../../../src/tools/dev/ports.js';
import { makeCertificates } from '../../support/certificates.js';
import { sharedDeployment } from '../../support/fixtures.js';
import { emptyTarget, follow, startSource } from '../../support/import.js';
import { until } from '../../support/poll.js';
import { runCli, tempFile } from '../../support/settings.js';

const deployment = sharedDeployment('single');

function start(args, env = {}) {
  const placeholder = tempFile('');
  rmSync(placeholder);
  const temp = dirname(placeholder);
  const run = deployment.spawnCli(['import', '--single-bucket', 'bucket-1', ...args], {
    env: { TMPDIR: temp, ...env },
  });
  return {
    child: run.child,
    output: run,
    ended: run.ended.then((result) => ({ ...result, left: readdirSync(temp) })),
  };
}

test('--redis-conf finds the dump, warns of appendonly, and ends with a count and nothing left behind', async () => {
  const [source, target] = await Promise.all([startSource(), emptyTarget(deployment)]);
  await source.redis.mset('a', 1, 'b', 2);
  const path = await source.save();
  const conf = tempFile(`dir "${dirname(path)}"\nappendonly yes\n`);

  const outcome = await start(['--redis-conf', conf]).ended;
  expect(outcome).toMatchObject({ status: 0, stdout: 'Imported 2 keys.\n', left: [] });
  expect(outcome.stderr).toMatch(/appendonly on.*2 of 2 keys copied/s);
  expect(await target.mget('a', 'b')).toEqual(['1', '2']);

  const again = await start(['--rdb', path, '--json']).ended;
  expect(again).toMatchObject({ status: 1, left: [] });
  expect(JSON.parse(again.stdout)).toEqual({ ok: false, error: expect.stringContaining('already has 2') });
});

test('a source with TLS and a user who may only replicate is followed until SIGINT', async () => {
  const certificates = await makeCertificates();
  onTestFinished(() => certificates.remove());
  const [source, target] = await Promise.all([
    startSource({
      tls: { ...certificates.server, requireClientCert: true },
      redisPassword: 'other',
      redisConfig: ['user copy on >sésame +ping +replconf +psync'],
    }),
    emptyTarget(deployment),
  ]);
  await source.node.call('SET', 'before', 1);
  const { ca, cert, key } = certificates.client;
  const { child, output, ended } = start(
    [
      ...['--replicaof', formatAddress(source.node.address), '--source-tls', '--source-username', 'copy'],
      ...['--source-tls-ca-file', ca, '--source-tls-cert-file', cert, '--source-tls-key-file', key],
    ],
    { KEYFERRY_SOURCE_PASSWORD: 'sésame\n' },
  );
  await until(() => output.stderr.includes('Lag: 0 B'), { timeout: 40_000 });
  await source.node.call('SET', 'after', 2);
  await until(() => target.get('after'));
  child.kill('SIGINT');
  expect(await ended).toMatchObject({ status: 0, stdout: 'Imported 2 keys. Followed 1 write.\n', left: [] });

  await expect(follow(deployment, source.node, { access: {} }).ended).rejects.toThrow('add --source-tls');
  await expect(follow(deployment, source.node, { access: { tls: { verify: true } } }).ended).rejects.toThrow(
    /certificate/,
  );
});

test('a password is not shown by ps, and a wrong one is named as the cause', async () => {
  const [source] = await Promise.all([startSource({ redisPassword: 'hunter2' }), emptyTarget(deployment)]);
  const address = ['--replicaof', formatAddress(source.node.address)];
  const { child, output, ended } = start([...address, '--source-password', 'hunter2', '--json']);
  await until(() => output.stderr.includes('Lag:'), { timeout: 40_000 });
  if (process.platform === 'linux')
    expect(readFileSync(join('/proc', String(child.pid), 'cmdline'), 'utf8')).not.toContain('hunter2');
  child.kill('SIGTERM');
  expect(JSON.parse((await ended).stdout)).toMatchObject({ ok: true, keys: 0 });

  const wrong = await start([...address, '--source-password-file', tempFile('hunter3\n')]).ended;
  expect(wrong.stderr).toMatch(/WRONGPASS.*Check --source-username and --source-password/);
  expect(wrong.stderr).not.toContain('hunter');
});

test('a cluster can be the target', async () => {
  const bus = await leasePort('127.0.0.1');
  onTestFinished(() => bus.release());
  const [source, cluster] = await Promise.all([
    startSource(),
    startSource({
      redisConfig: ['cluster-enabled yes', `cluster-port ${bus.port}`, 'cluster-announce-ip 127.0.0.1'],
    }),
  ]);
  await cluster.node.call('CLUSTER', 'ADDSLOTSRANGE', 0, 16383);
  await source.redis.mset('a', 1, 'b', 2);
  const flags = ['--mode', 'cluster', '--redis-addr', formatAddress(cluster.node.address)];
  const outcome = await start(['--rdb', await source.save(), ...flags]).ended;
  expect(outcome).toMatchObject({ status: 0, stdout: 'Imported 2 keys.\n' });
  expect([await cluster.redis.get('a'), await cluster.redis.get('b')]).toEqual(['1', '2']);
});

test('a bucket that Sentinel does not know is reported, and not waited for', async () => {
  const flags = ['--single-bucket', 'nowhere', '--failover-wait', '500ms'];
  const { status, stderr } = await start(['--rdb', tempFile('REDIS0009'), ...flags]).ended;
  expect(status).toBe(1);
  expect(stderr).toMatch(/cannot reach the buckets: .*nowhere/);
});

test.each([
  ['', 'give one of --rdb'],
  ['--rdb a --redis-conf b', 'give one of --rdb'],
  ['--rdb a --replace --skip-existing', 'not both'],
  ['--rdb a --source-tls', '--source-tls is for --replicaof'],
  ['--replicaof redis://u:pw@h:1', '--replicaof: bad value: expected host:port'],
  ['--replicaof 127.0.0.1:1 --source-username u', '--source-username: needs source-password'],
  ['--replicaof 127.0.0.1:1 --source-tls-ca-file f', 'has no effect while source-tls is off'],
  ['--replicaof 127.0.0.1:1 --source-tls=maybe', '--source-tls: bad value'],
])('import %s is refused', async (args, message) => {
  expect(await runCli(['import', ...args.split(' ').filter(Boolean)])).toMatchObject({
    status: 1,
    stderr: expect.stringContaining(message),
  });
});
