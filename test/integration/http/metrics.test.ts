import { spawnSync } from 'node:child_process';
import { expect, onTestFinished, test } from 'vitest';
import { commands } from '../../support/commands.js';
import { deploy, sharedDeployment } from '../../support/fixtures.js';
import { httpProxy, metricsOf } from '../../support/http.js';
import { until } from '../../support/poll.js';

const deployment = sharedDeployment('multi');

test('the metrics count what clients did, hold none of their text, and pass promtool', async () => {
  const proxy = await httpProxy(deployment, ['--max-clients', '1']);
  const client = await proxy.connect();
  await client.call('SET', 'secret-key', 1);
  await client.pipeline(
    commands('GET secret-key; GET secret-key; LPOP secret-key; SECRET-COMMAND; CLIENT ID'),
  );
  await client.pipeline([['EVAL', 'return redis.error_reply("SECRET code")', 0]]);
  await (await proxy.connect()).closed;
  await proxy.http('GET /secret-path');

  expect(await metricsOf(proxy)).toMatchObject({
    'commands_total{command="set"}': 1,
    'commands_total{command="get"}': 2,
    'commands_total{command="client|id"}': 1,
    'commands_total{command="unknown"}': 1,
    'errors_total{kind="wrong_type"}': 1,
    'errors_total{kind="other"}': 2,
    'errors_total{kind="unavailable"}': 0,
    'command_duration_seconds_count{kind="read"}': 2,
    'command_duration_seconds_bucket{kind="read",le="+Inf"}': 2,
    cache_hits_total: 3,
    cache_misses_total: 1,
    locator_round_trips_total: 1,
    clients: 1,
    connections_total: 1,
    rejected_connections_total: 1,
    'http_responses_total{status="404"}': 1,
    'failovers_total{bucket="bucket-1"}': 0,
  });
  const { text, headers } = await proxy.http('GET /metrics');
  expect(text).not.toMatch(/secret/i);
  expect(headers['content-type']).toContain('version=0.0.4');
  expect(spawnSync('promtool', ['check', 'metrics'], { input: text, encoding: 'utf8' })).toMatchObject({
    status: 0,
    stderr: '',
  });
});

test('a stall shows as event-loop lag', async () => {
  const proxy = await httpProxy(deployment);
  await until(async () => {
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 200);
    return (await metricsOf(proxy)).event_loop_lag_seconds > 0.15;
  });
});

test('INFO has a proxy section, also with HTTP off, when it is asked for', async () => {
  const client = await (await deployment.proxy()).connect();
  await client.pipeline(commands('PING; NONSENSE'));
  const section = await client.call('INFO', 'PROXY');
  expect(section).toMatch(/^# Proxy\r\n(proxy_\w+:[\d.]+\r\n)+$/);
  expect(section).toContain('proxy_commands:3\r\nproxy_errors:1\r\n');
  expect(await client.call('INFO')).toContain('\r\n\r\n# Proxy\r\n');
  expect(await client.call('INFO', 'server')).not.toContain('# Proxy');
});

test('the proxy is alive but not ready while it waits for its servers, and while it drains', async () => {
  const locator = await deployment.master('locator');
  await locator.freeze();
  onTestFinished(() => locator.thaw());
  const proxy = await httpProxy(deployment, [], { ready: false });
  const probes = async () => [
    (await proxy.http('GET /healthz')).status,
    (await proxy.http('GET /readyz')).json.status,
  ];
  expect(await probes()).toEqual([200, 'starting']);
  expect((await proxy.http('GET /readyz')).status).toBe(503);
  expect(await metricsOf(proxy)).toMatchObject({ 'bucket_up{bucket="locator"}': 0 });
  await locator.thaw();
  await proxy.ready;
  expect(await probes()).toEqual([200, 'ready']);

  const client = await proxy.connect();
  await client.call('PING');
  await locator.freeze();
  client.send(['SET', 'new key', 1]);
  await until(async () => (await metricsOf(proxy))['commands_total{command="set"}'] === 1);
  const closed = proxy.close(20_000);
  expect(await probes()).toEqual([200, 'stopping']);
  await locator.thaw();
  expect(await client.read()).toBe('OK');
  await closed;
});

test('with no master in time the proxy is not ready, and the data API says why', async () => {
  const own = await deploy('single');
  const proxy = await httpProxy(own, ['--failover-wait', '300ms']);
  await proxy.http('GET /status');
  await (await own.topology.master('bucket-1')).kill();
  await until(async () => (await proxy.http('GET /readyz')).json.status === 'cut off');
  expect(await proxy.http('GET /get/k')).toMatchObject({
    status: 503,
    headers: { 'retry-after': '1' },
    json: { error: expect.stringMatching(/^MASTERDOWN/) },
  });
  const status = await until(async () => {
    const { json } = await proxy.http('GET /status');
    return !json.buckets[0].available && json;
  });
  expect(status.hotKeys).toBeNull();
  expect((await proxy.http('GET /status', { auth: 'stranger:pw' })).status).toBe(503);
});
