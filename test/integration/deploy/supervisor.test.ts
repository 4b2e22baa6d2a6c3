import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { userInfo } from 'node:os';
import { delimiter, dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { expect, onTestFinished, test } from 'vitest';
import { formatAddress } from '../../../src/common/address.js';
import { makeTempFolder } from '../../../src/tools/dev/folder.js';
import { MAIN } from '../../support/cli.js';
import { deploy } from '../../support/fixtures.js';
import { until } from '../../support/poll.js';

const PROGRAM = readFileSync(new URL('../../../deploy/supervisor/keyferry.conf', import.meta.url), 'utf8');

/** Runs the shipped program section, with its user and folders replaced. */
function startSupervisor(folder) {
  const config = join(folder, 'supervisord.conf');
  const program = PROGRAM.replace(/\/etc\/keyferry|\/var\/lib\/keyferry|\/var\/log\/supervisor/g, folder);
  writeFileSync(
    config,
    `[supervisord]
nodaemon=true
logfile=%(here)s/supervisord.log
pidfile=%(here)s/supervisord.pid
[unix_http_server]
file=%(here)s/control.sock
[rpcinterface:supervisor]
supervisor.rpcinterface_factory=supervisor.rpcinterface:make_main_rpcinterface
[supervisorctl]
serverurl=unix://%(here)s/control.sock
${program.replace('user=keyferry', `user=${userInfo().username}`)}`,
  );
  writeFileSync(join(folder, 'keyferry'), `#!/bin/sh\nexec "${process.execPath}" "${MAIN}" "$@"\n`, {
    mode: 0o755,
  });
  const PATH = [folder, dirname(process.execPath), process.env.PATH].join(delimiter);
  const daemon = spawn('supervisord', ['-c', config], { env: { ...process.env, PATH }, stdio: 'ignore' });
  const exited = once(daemon, 'exit');
  onTestFinished(async () => {
    daemon.kill('SIGTERM');
    await exited;
  });
  return async (...args) =>
    (await promisify(execFile)('supervisorctl', ['-c', config, ...args])).stdout.trim();
}

test('supervisord starts the proxy, reloads it, replaces it when killed, restarts it and stops it cleanly', async () => {
  const deployment = await deploy('single');
  const folder = makeTempFolder();
  onTestFinished(() => folder.remove());
  const read = (name) => readFileSync(join(folder.path, name), 'utf8');
  const path = join(folder.path, 'proxy.sock');
  const sentinel = formatAddress(deployment.sentinels[0].address);
  writeFileSync(
    join(folder.path, 'keyferry.conf'),
    `listen-addr: ${path}\nsentinel-addr: ${sentinel}\nsingle-bucket: bucket-1\n`,
  );
  const control = startSupervisor(folder.path);
  const nthStart = async (n) => {
    await until(() => read('keyferry.log').match(/"ready"/g)?.length === n, { timeout: 30_000 });
    return deployment.connect({ path });
  };

  const first = await nthStart(1);
  await control('signal', 'HUP', 'keyferry');
  await until(() => read('keyferry.log').includes('"reloaded"'));
  expect(await first.call('INCR', 'starts')).toBe(1);

  await until(() => read('supervisord.log').includes('entered RUNNING'));
  process.kill(Number(await control('pid', 'keyferry')), 'SIGKILL');
  expect(await (await nthStart(2)).call('INCR', 'starts')).toBe(2);

  await control('restart', 'keyferry');
  const last = await nthStart(3);
  expect(await last.call('INCR', 'starts')).toBe(3);

  expect(await control('stop', 'keyferry')).toBe('keyferry: stopped');
  await last.closed;
  expect(read('supervisord.log').match(/stopped: keyferry \(exit status 0\)/g)).toHaveLength(2);
  await expect(deployment.connect({ path })).rejects.toThrow('ENOENT');
});
