import { expect, test } from 'vitest';
import { fallbackControls } from '../../support/fallback.js';
import { sharedDeployment } from '../../support/fixtures.js';
import { metricsOf } from '../../support/http.js';
import { until } from '../../support/poll.js';
import { startWorkers } from '../../support/workers.js';

const deployment = sharedDeployment('single');
const fallback = fallbackControls(deployment);

test("in fallback the workers and HTTP callers see one another's writes, which outlive a crash and reach Redis", async () => {
  const proxy = await startWorkers(deployment, fallback.flags(fallback.folder()));
  const [a, b] = await proxy.clientOfEach();
  await fallback.stopMaster('bucket-1', a, b);

  expect(await a.call('SET', 'k', 'first')).toBe('OK');
  expect(await b.call('GET', 'k')).toBe('first');
  expect(await b.call('SET', 'k', 'second')).toBe('OK');
  expect((await proxy.http('GET /get/k')).json.value).toBe('second');
  expect((await proxy.http('POST /set', { body: { key: 'web', value: 'v' } })).status).toBe(200);
  expect(await a.call('GET', 'web')).toBe('v');
  expect((await proxy.http('GET /get/unknown')).status).toBe(503);
  expect((await proxy.http('GET /readyz')).status).toBe(200);
  expect(await metricsOf(proxy)).toMatchObject({
    fallback_buckets: 1,
    fallback_backlog_entries: 2,
    fallback_served_total: 6,
  });
  expect((await proxy.http('GET /status')).json.fallback).toMatchObject({ buckets: 1, backlogEntries: 2 });

  const starts = proxy.logged('starting in fallback').length;
  process.kill(proxy.pidOf(1), 'SIGKILL');
  await until(() => proxy.logged('starting in fallback').length > starts, { timeout: 30_000 });
  const [, fresh] = await proxy.clientOfEach();
  expect(await fresh.call('GET', 'k')).toBe('second');

  await fallback.restartMaster('bucket-1', a);
  expect(await deployment.node().call('MGET', 'k', 'web')).toEqual(['second', 'v']);
  await until(async () => (await metricsOf(proxy)).fallback_buckets === 0);
  expect(await metricsOf(proxy)).toMatchObject({ fallback_backlog_entries: 0 });
});
