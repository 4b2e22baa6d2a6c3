import { once } from 'node:events';
import { createServer } from 'node:http';
import type { Browser } from 'playwright-core';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { formatAddress } from '../../../src/common/address.js';
import { launchBrowser } from '../../support/browser.js';
import { renameAcross, runScriptWithUndeclaredKey } from '../../support/check.js';
import { MANUAL_FAILOVER } from '../../support/failover.js';
import { sharedDeployment } from '../../support/fixtures.js';
import { httpProxy, metricsOf } from '../../support/http.js';
import { until } from '../../support/poll.js';

const MARKUP = '<img src=x onerror="document.title=1"><b>{</b></code>';

const deployment = sharedDeployment('multi', { ...MANUAL_FAILOVER, buckets: ['bucket-1', 'bucket-2'] });
let browser: Browser;
beforeAll(async () => {
  browser = await launchBrowser();
});
afterAll(() => browser.close());

async function open(url, options = {}) {
  const page = await browser.newPage(options);
  onTestFinished(() => page.close());
  const seen = { problems: [], urls: [] };
  page.on('console', (message) => message.type() === 'error' && seen.problems.push(message.text()));
  page.on('pageerror', (error) => seen.problems.push(error.message));
  page.on('request', (request) => seen.urls.push(request.url()));
  await page.goto(url);
  const shows = (selector, text) =>
    until(async () => (await page.textContent(selector)).includes(text), {
      what: `${selector} to show ${text}`,
      timeout: 30_000,
    });
  return { page, shows, ...seen };
}

test('the page shows the buckets and the traffic, keeps markup in a key as text, and fits a phone', async () => {
  const proxy = await httpProxy(deployment);
  await deployment.place(MARKUP, 'bucket-2');
  const client = await proxy.connect();
  await client.pipeline([MARKUP, 'long:'.repeat(100), Buffer.from([255, 10])].map((key) => ['SET', key, 1]));
  const { page, shows, problems, urls } = await open(proxy.url, { viewport: { width: 360, height: 700 } });

  await shows('#buckets', formatAddress((await deployment.topology.replicas('bucket-2'))[0].address));
  await shows('#hot-keys', '\\xff\\x0a');
  await page.getByRole('button', { name: MARKUP }).click();
  await shows('#whereabouts', 'bucket-2');
  await shows('#whereabouts', MARKUP);
  await page.fill('#key', 'nowhere');
  await page.press('#key', 'Enter');
  await shows('#whereabouts', 'has no location');
  await page.waitForSelector('#latency path.stroke', { state: 'attached' });

  expect(await page.locator('main img, main b').count()).toBe(0);
  expect(await page.evaluate('document.documentElement.scrollWidth')).toBe(360);
  expect(urls.filter((url) => !url.startsWith(`${proxy.url}/`))).toEqual([]);
  expect(problems).toEqual([]);

  await proxy.close(0);
  await shows('#problem', 'not current');
});

test('the page names the keys that belong together, as text, and fits a phone', async () => {
  const proxy = await httpProxy(deployment);
  const client = await proxy.connect();
  await renameAcross(deployment, client, '<b>cart</b>:', 1);
  await runScriptWithUndeclaredKey(client, '<img src=x>:');
  const { page, shows, problems } = await open(proxy.url, { viewport: { width: 360, height: 700 } });
  await shows('#together', "keep-together add '<b>cart</b>:'");
  await shows('#together', "keep-together add '<img src=x>:'");
  await shows('#together', 'bull:');
  await shows('#locator', 'can last');
  await shows('#health', 'Healthy');
  expect(await page.locator('main img, main b').count()).toBe(0);
  expect(await page.evaluate('document.documentElement.scrollWidth')).toBe(360);
  expect(problems).toEqual([]);
});

test('the page follows a failover, which a write over HTTP waits out', async () => {
  const proxy = await httpProxy(deployment, ['--failover-wait', '40s']);
  await deployment.place('k', 'bucket-1');
  const { shows, problems } = await open(proxy.url);
  await shows('#failovers', 'None');

  const old = await deployment.master('bucket-1');
  await old.kill();
  await until(async () => (await metricsOf(proxy))['bucket_up{bucket="bucket-1"}'] === 0);
  const written = proxy.http('POST /set', { body: { key: 'k', value: 'v' } });
  await shows('#health', 'bucket-1 has no master');
  expect((await proxy.http('GET /readyz')).status).toBe(200);

  const master = await deployment.topology.failover('bucket-1');
  expect((await written).status).toBe(200);
  await shows('#failovers', `${formatAddress(old.address)} → ${formatAddress(master.address)}, paused for`);
  await shows('#buckets tbody tr:has-text("bucket-1") td:nth-child(2)', formatAddress(master.address));
  const metrics = await metricsOf(proxy);
  expect(metrics).toMatchObject({
    'failovers_total{bucket="bucket-1"}': 1,
    'waiting_commands{bucket="bucket-1"}': 0,
  });
  // One of the proxy's own commands may have been held beside the write.
  expect(metrics['held_commands_total{bucket="bucket-1"}']).toBeGreaterThanOrEqual(1);
  expect(problems).toEqual([]);
});

test('a page of another site can neither read nor write through the browser', async () => {
  const proxy = await httpProxy(deployment);
  const site = createServer((_, response) =>
    response.setHeader('content-type', 'text/html').end('<p>Elsewhere'),
  );
  await once(site.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void site.close());
  const { page } = await open(`http://127.0.0.1:${site.address().port}`);
  await page.evaluate(async (url) => {
    await fetch(`${url}/set`, {
      method: 'POST',
      mode: 'no-cors',
      body: '{"key":"planted","value":"v"}',
    }).catch(() => {});
    await fetch(`${url}/get/k`, { mode: 'no-cors' }).catch(() => {});
  }, proxy.url);
  expect(await metricsOf(proxy)).toMatchObject({ 'http_responses_total{status="403"}': 2 });
  expect((await proxy.http('GET /exists/planted')).json.exists).toBe(false);
});
