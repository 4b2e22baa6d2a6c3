import { mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { formatAddress } from '../../../src/common/address.js';
import { spawnCli } from '../../support/cli.js';
import { TestClient } from '../../support/client.js';
import { commands, MODES } from '../../support/commands.js';
import { sharedDeployment } from '../../support/fixtures.js';
import { listening } from '../../support/listening.js';
import { until } from '../../support/poll.js';

function folder() {
  const path = mkdtempSync(join(tmpdir(), 'keyferry-e2e-'));
  onTestFinished(() => rmSync(path, { recursive: true, force: true }));
  return path;
}

/** Starts the command line in a process group of its own, as a shell would. */
function keyferry(args, env = {}) {
  const run = spawnCli(args, { env, detached: true });
  onTestFinished(() => run.stop('SIGTERM'));
  return run;
}

describe('the built command line', () => {
  const deployment = sharedDeployment('multi');

  test('serves from a config file, logs JSON, and exits with 0 on SIGTERM', async () => {
    const path = join(folder(), 'keyferry.conf');
    const sentinel = formatAddress(deployment.sentinels[0].address);
    writeFileSync(
      path,
      `\ufeff# A comment\r\nmode: MULTI\r\nlisten-addr: 127.0.0.1:0\r\n sentinel-addr : "${sentinel}"\r\nbucket-name bucket-2`,
    );
    const proxy = await deployment.proxyProcess(['--config', path], { instead: true });
    expect(await (await proxy.connect()).call('SET', 'k', 'v')).toBe('OK');
    expect(await deployment.direct('bucket-2', 'GET', 'k')).toBe('v');
    proxy.child.kill('SIGTERM');
    expect(await proxy.exited).toEqual([0, null]);
  });

  test('names the file, the line and the nearest setting for a misspelt one', async () => {
    const path = join(folder(), 'keyferry.conf');
    writeFileSync(path, 'mode: multi\ncache-sise: 1\n');
    const run = keyferry(['--config', path]);
    expect((await run.ended).status).toBe(1);
    expect(run.output).toMatch(/keyferry\.conf\D+2\b.*cache-size/);
    expect(run.output).not.toMatch(/^\s+at /m);
  });

  test('says that a port is in use, with no stack trace', async () => {
    const taken = formatAddress((await deployment.proxy()).address);
    const run = keyferry([
      '--listen-addr',
      taken,
      '--single-bucket',
      'bucket-1',
      ...deployment.sentinelFlags,
    ]);
    expect((await run.ended).status).toBe(1);
    expect(run.output).toContain(taken);
    expect(run.output).toContain('in use');
    expect(run.output).not.toMatch(/^\s+at /m);
  });
});

test.each(MODES)('keyferry dev serves in %s mode, and leaves nothing after Ctrl-C', async (mode) => {
  const temporary = folder();
  const run = keyferry(['dev', '--mode', mode, '--listen-addr', '127.0.0.1:0'], { TMPDIR: temporary });
  await until(() => run.output.includes('Ctrl-C stops'), { timeout: 50_000, what: 'the guide' });
  const guide = run.output.slice(run.output.indexOf('keyferry is ready on'));
  const ports = new Set([...guide.matchAll(/127\.0\.0\.1:(\d+)/g)].map(([, port]) => Number(port)));
  const addresses = [...ports].map((port) => ({ host: '127.0.0.1', port }));
  // The ports are the proxy's two, three Sentinels, and a master and a replica for each bucket and the locator.
  expect(await listening(addresses)).toHaveLength(mode === 'multi' ? 13 : 7);
  expect((await fetch(/status page, (\S+),/.exec(guide)[1])).status).toBe(200);

  const client = await TestClient.connect(addresses[0]);
  expect(await client.pipeline(commands('MSET a 1 b 2; WAIT 1 0; MGET a b'))).toEqual(['OK', 1, ['1', '2']]);
  expect(readdirSync(temporary)).not.toEqual([]);

  process.kill(-run.child.pid, 'SIGINT');
  expect((await run.ended).status).toBe(0);
  await client.closed;
  for (const [, pid] of guide.matchAll(/pid (\d+)/g))
    expect(() => process.kill(Number(pid), 0)).toThrow('ESRCH');
  expect(await listening(addresses)).toEqual([]);
  expect(readdirSync(temporary)).toEqual([]);
});
