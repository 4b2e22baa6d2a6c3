import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { formatAddress } from '../../../src/common/address.js';
import { makeTempFolder } from '../../../src/tools/dev/folder.js';
import { sharedDeployment } from '../../support/fixtures.js';
import { metricsOf } from '../../support/http.js';
import { until } from '../../support/poll.js';
import { isRunning, startWorkers } from '../../support/workers.js';

const PASSWORD = 'the-password';
const OWN = ['--redis-password', PASSWORD, '--trust-clients'];

const deployment = sharedDeployment('single', { redisPassword: PASSWORD });

test('crashed workers are replaced, with their scripts and on the same port, and no counter goes back', async () => {
  const proxy = await startWorkers(deployment, OWN);
  const [lost, kept] = await proxy.clientOfEach();
  const sha = await lost.call('SCRIPT', 'LOAD', 'return 7');
  await Promise.all([lost.call('GET', 'k'), kept.call('GET', 'k')]);
  const lastId = Math.max(await lost.call('CLIENT', 'ID'), await kept.call('CLIENT', 'ID'));
  await metricsOf(proxy);

  await proxy.crash(0);
  await lost.closed;
  expect(await kept.call('PING')).toBe('PONG');
  await deployment.direct('bucket-1', 'SCRIPT', 'FLUSH');
  const [fresh] = await proxy.clientOfEach();
  expect(await fresh.call('CLIENT', 'ID')).toBeGreaterThan(lastId);
  expect(await fresh.call('EVALSHA', sha, 0)).toBe(7);

  await proxy.crash(0, 1);
  await (await proxy.connect()).call('GET', 'k');
  expect(await metricsOf(proxy)).toMatchObject({
    'commands_total{command="get"}': 3,
    worker_restarts_total: 3,
    workers: 2,
    clients: 1,
  });
  const delays = proxy.logged('a worker has ended; starting another').filter(({ worker }) => worker === 0);
  expect(delays.map(({ delayMs, how }) => [delayMs, how])).toEqual([
    [100, 'signal SIGKILL'],
    [200, 'signal SIGKILL'],
  ]);
});

test('SIGTERM lets the commands under way in every worker finish', async () => {
  const proxy = await startWorkers(deployment, [...OWN, '--shutdown-timeout', '30s']);
  const clients = await proxy.clientOfEach();
  await deployment.direct('bucket-1', 'CLIENT', 'PAUSE', 30_000, 'WRITE');
  const replies = Promise.all(clients.map((client) => client.call('INCR', 'drained')));
  await until(async () => (await metricsOf(proxy))['commands_total{command="incr"}'] === 2);
  proxy.child.kill('SIGTERM');
  await until(async () => (await proxy.http('GET /readyz')).json.status === 'stopping');
  await deployment.direct('bucket-1', 'CLIENT', 'UNPAUSE');
  expect((await replies).sort()).toEqual([1, 2]);
  expect(await proxy.exited).toEqual([0, null]);
  expect([0, 1].map(proxy.pidOf).filter(isRunning)).toEqual([]);
});

test('no process shows the password, a frozen worker holds up no report, and workers end with a killed primary', async () => {
  const proxy = await startWorkers(deployment, OWN);
  const pids = [0, 1].map(proxy.pidOf);
  const titles = execFileSync('ps', ['-ww', '-o', 'args=', '-p', [proxy.child.pid, ...pids].join(',')], {
    encoding: 'utf8',
  });
  expect(titles).toContain('keyferry worker 1');
  expect(titles).not.toContain(PASSWORD);

  const [client] = await proxy.clientOfEach();
  process.kill(pids[1], 'SIGSTOP');
  const info = await client.call('INFO', 'proxy').finally(() => process.kill(pids[1], 'SIGCONT'));
  expect(info).toContain('proxy_clients:2');
  await until(async () => (await proxy.http('GET /readyz')).status === 200);

  proxy.child.kill('SIGKILL');
  await until(() => !pids.some(isRunning));
});

test('SIGHUP reaches every worker and those that replace them, and a refused password reaches none', async () => {
  const folder = makeTempFolder();
  onTestFinished(() => folder.remove());
  const config = join(folder.path, 'keyferry.conf');
  const become = (user, password, level = 'info') =>
    writeFileSync(config, `redis-username: ${user}\nredis-password: ${password}\nlog-level: ${level}\n`);
  await deployment.direct('bucket-1', 'ACL', 'SETUSER', 'next', 'on', '>pw', '~*', '&*', '+@all');
  become('default', PASSWORD);
  const socket = join(folder.path, 'keyferry.sock');
  const flags = [
    '--config',
    config,
    '--trust-clients',
    '--listen-addr',
    socket,
    '--single-bucket',
    'bucket-1',
    ...deployment.sentinelFlags,
  ];
  const proxy = await startWorkers(deployment, flags, { instead: true });
  const users = async () =>
    Promise.all((await proxy.clientOfEach()).map((client) => client.call('ACL', 'WHOAMI')));

  become('next', 'pw');
  proxy.child.kill('SIGHUP');
  await until(() => proxy.logged('reloaded').length === 1);
  expect(await users()).toEqual(['next', 'next']);

  become('default', 'wrong');
  proxy.child.kill('SIGHUP');
  await until(() => proxy.logged('not reloaded; the old settings stay in force').length === 1);
  await proxy.crash(1);
  expect(await users()).toEqual(['next', 'next']);

  become('next', 'pw', 'error');
  proxy.child.kill('SIGHUP');
  await until(() => proxy.logged('reloaded').length === 2);
  for (const client of await proxy.clientOfEach()) {
    // At the old log level, this command would log a warning.
    client.send(['POST', '/']);
    await client.closed;
  }
  proxy.child.kill('SIGTERM');
  await proxy.exited;
  expect(proxy.logged('closing a client that sent an HTTP request')).toEqual([]);
});

test('a taken port, a wrong password or a bad number stops the start with one message', async () => {
  const taken = formatAddress((await deployment.proxy(OWN)).address);
  const run = (...flags) => deployment.cli('--single-bucket', 'bucket-1', ...flags);
  const outcomes = await Promise.all([
    run('--workers', '3', '--listen-addr', taken),
    run('--workers', '2', '--listen-addr', '127.0.0.1:0', '--redis-password', 'wrong'),
    run('--workers', '0'),
  ]);
  expect(outcomes.map(({ status, stderr }) => [status, stderr])).toEqual([
    [1, expect.stringMatching(/^keyferry: cannot listen on .* already in use.*\n$/)],
    [1, expect.stringMatching(/^keyferry: Redis refuses the proxy.*\n$/)],
    [1, expect.stringMatching(/^keyferry: --workers: bad value.*\n$/)],
  ]);
});
