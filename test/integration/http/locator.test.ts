import { expect, onTestFinished, test } from 'vitest';
import {
  check,
  configure,
  fillBucket,
  internalKey,
  renameAcross,
  runScriptWithUndeclaredKey,
} from '../../support/check.js';
import { sharedDeployment } from '../../support/fixtures.js';
import { httpProxy, metricsOf } from '../../support/http.js';
import { until } from '../../support/poll.js';
import { runCli } from '../../support/settings.js';

const deployment = sharedDeployment('multi', { buckets: ['bucket-1', 'bucket-2'], flush: true });

const metricsBecome = (proxy, wanted) =>
  until(async () => {
    expect(await metricsOf(proxy)).toMatchObject(wanted);
    return true;
  });

test('every proxy shows a repair and stays ready, and a frozen locator does not hold up a scrape', async () => {
  await fillBucket(deployment, 'bucket-1', 'old:', 5000);
  const slow = ['--maintenance-rate', '100'];
  const proxies = [await httpProxy(deployment, slow), await httpProxy(deployment, slow)];
  const inDoubt = { 'locator_in_doubt{cause="locator-loss"}': 1, 'locator_in_doubt{cause="sample"}': 0 };
  for (const proxy of proxies) {
    await metricsBecome(proxy, { ...inDoubt, repair_running: 1, repair_expected_keys: 5000, forked_keys: 0 });
    expect((await proxy.http('GET /readyz')).status).toBe(200);
  }
  // A scrape leaves the repair out when the locator is slow to answer.
  const all = await until(async () => {
    const scrapes = await Promise.all(proxies.map(metricsOf));
    return scrapes[0].repair_scanned_keys !== undefined && scrapes;
  });
  expect(all[0].repair_scanned_keys).toBeGreaterThan(0);
  expect(all[0].repaired_keys_total + all[1].repaired_keys_total).toBeGreaterThan(0);

  const [proxy] = proxies;
  const pid = Number((await (await deployment.master('locator')).info('server')).process_id);
  process.kill(pid, 'SIGSTOP');
  onTestFinished(() => void process.kill(pid, 'SIGCONT'));
  await until(async () => (await metricsOf(proxy)).repair_running === undefined);
  expect(await metricsOf(proxy)).toMatchObject(inDoubt);
  expect((await proxy.http('GET /status')).json.locatorState).toBeNull();
  process.kill(pid, 'SIGCONT');
  await metricsBecome(proxy, { repair_running: 1 });
});

test('a viewer sees only the names of keys that it could list and read, and all the counts', async () => {
  for (const bucket of deployment.buckets) {
    await deployment.direct(bucket, 'MSET', 'app:twice', bucket, 'secret:twice', bucket);
    await deployment.direct(bucket, 'ACL', 'SETUSER', 'reader', 'on', '>pw', '~app:*', '+info', '+@read');
    await deployment.direct(bucket, 'ACL', 'SETUSER', 'monitor', 'on', '>pw', '~*', '+info', '+getrange');
  }
  const proxy = await httpProxy(deployment, ['--keep-together', 'secret:rule:']);
  const client = await proxy.connect();
  await metricsBecome(proxy, { forked_keys: 2, 'locator_in_doubt{cause="fork"}': 1 });
  for (const owner of ['app', 'secret']) {
    await renameAcross(deployment, client, `${owner}:cart:`, 1);
    await runScriptWithUndeclaredKey(client, `${owner}:job:`);
  }
  await metricsBecome(proxy, { 'script_records{certainty="known"}': 2, cross_bucket_moves_total: 2 });

  const seenBy = (auth, listed) =>
    until(async () => {
      const state = (await proxy.http('GET /status', { auth })).json.locatorState;
      for (const { count, listed: entries } of [state.forks, state.scripts, state.crossBucket])
        expect([count, entries.length]).toEqual([2, listed]);
      return JSON.stringify(state);
    });
  expect(await seenBy(undefined, 2)).toContain('secret:rule:');
  const ofReader = await seenBy('reader:pw', 1);
  expect(ofReader).toContain('app:twice');
  expect(ofReader).not.toContain('secret');
  expect(await seenBy('monitor:pw', 0)).not.toMatch(/secret|app:/);
  expect((await proxy.http('GET /metrics')).text).not.toMatch(/secret|app:/);

  await deployment.direct('locator', 'HSET', internalKey('job'), 'description', "move 'secret:key' bucket-2");
  const job = await until(
    async () => (await proxy.http('GET /status', { auth: 'reader:pw' })).json.moves?.job,
  );
  expect(job.description).toBe('move … bucket-2');
});

test('a locator that evicts shows in the metrics, the status and the check', async () => {
  const proxy = await httpProxy(deployment);
  const locator = await deployment.master('locator');
  const maxmemory = Number((await locator.info('memory')).used_memory) + 1_000_000;
  await configure(locator, { 'maxmemory-policy': 'allkeys-lru', maxmemory });
  await metricsBecome(proxy, { locator_may_evict: 1, locator_evicting: 0 });
  for (let i = 0; i < 30; i++) await fillBucket(deployment, 'locator', `loc:${i}:`, 1000);

  await metricsBecome(proxy, { locator_evicting: 1 });
  await until(async () => (await proxy.http('GET /status')).json.locatorState?.evicting);
  await until(async () => (await check(deployment.flags)).kinds.includes('error locator-evicting'));
  await until(async () =>
    (await runCli(['status', '--mode', 'multi', ...deployment.sentinelFlags])).stdout.includes(
      'locator is evicting',
    ),
  );
});
