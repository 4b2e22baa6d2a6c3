import { spawnSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { loadSettings } from '../../../src/cli/load-settings.js';
import { ERROR_KINDS } from '../../../src/metrics/error-kinds.js';
import { proxyOptions } from '../../../src/settings/proxy-options.js';
import { deploy } from '../../support/fixtures.js';
import { log, tempFile } from '../../support/settings.js';

const pathOf = (name) => fileURLToPath(new URL(`../../../deploy/${name}`, import.meta.url));
const read = (name) => readFileSync(pathOf(name), 'utf8');

function tool(program, ...args) {
  const { status, stdout, stderr, error } = spawnSync(program, args, { encoding: 'utf8' });
  return { status, output: `${error ?? ''}${stdout}${stderr}` };
}

test.runIf(process.platform === 'linux')(
  'systemd finds no fault in the unit, and rates its exposure below 2 of 10',
  () => {
    const unit = pathOf('systemd/keyferry.service');
    // An unknown directive is only a warning.
    expect(tool('systemd-analyze', 'verify', unit)).toEqual({
      status: 0,
      output: expect.not.stringContaining('keyferry.service'),
    });
    expect(tool('systemd-analyze', 'security', '--offline=true', '--threshold=20', unit).status).toBe(0);
  },
);

test("the proxy accepts the Kubernetes manifest's config file", () => {
  const config = tempFile(/keyferry\.conf: \|\n(.*?)^---/ms.exec(read('kubernetes/keyferry.yaml'))[1]);
  writeFileSync(join(dirname(config), 'redis-password'), 'secret\n');
  const options = proxyOptions(loadSettings({}, { KEYFERRY_CONFIG: config }), log);
  expect(options.redisAccess.credentials.password).toBe('secret');
  expect(options.sentinels).toHaveLength(3);
});

test("the proxy accepts the compose file's and the image's variables", () => {
  const variables = `${read('Dockerfile')}${read('compose/compose.yaml')}`.matchAll(
    /(KEYFERRY_\w+)(?:=|: )"?([^"\n]*)/g,
  );
  const options = proxyOptions(
    loadSettings({}, Object.fromEntries([...variables].map((match) => match.slice(1)))),
    log,
  );
  expect(options).toMatchObject({
    listen: { host: '', port: 36379 },
    sharding: { seedBuckets: ['bucket-1', 'bucket-2'] },
  });
});

test('promtool accepts the alert rules, and each fires when it should', () => {
  const cases = fileURLToPath(new URL('alerts.test.yaml', import.meta.url));
  expect(tool('promtool', 'check', 'rules', pathOf('prometheus/alerts.yaml'))).toMatchObject({ status: 0 });
  expect(tool('promtool', 'test', 'rules', cases)).toMatchObject({ status: 0 });
  const tested = readFileSync(cases, 'utf8').match(/(?<=alertname: )\w+/g);
  expect(tested).toEqual(read('prometheus/alerts.yaml').match(/(?<=- alert: )\w+/g));
});

test('a proxy has every metric and kind of error that the alerts name, and answers every probe', async () => {
  const deployment = await deploy('single');
  const proxy = await deployment.proxy([
    '--http-addr',
    '127.0.0.1:0',
    '--fallback-dir',
    dirname(tempFile('')),
  ]);
  const get = (path) => fetch(`http://127.0.0.1:${proxy.httpAddress.port}${path}`);
  const metrics = await (await get('/metrics')).text();

  const alerts = read('prometheus/alerts.yaml');
  for (const name of alerts.match(/keyferry_\w+/g)) expect(metrics).toMatch(new RegExp(`^${name}[{ ]`, 'm'));
  expect(ERROR_KINDS).toEqual(expect.arrayContaining(/kind=~"(.*?)"/.exec(alerts)[1].split('|')));
  for (const path of read('kubernetes/keyferry.yaml').match(/(?<= path: )\S+/g))
    expect((await get(path)).status).toBe(200);
});
