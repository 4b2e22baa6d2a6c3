import { describe, expect, test } from 'vitest';
import { sharedDeployment } from '../../support/fixtures.js';
import { HTTP, httpProxy } from '../../support/http.js';
import { until } from '../../support/poll.js';
import { untilBlocked } from '../../support/server-state.js';

const WEEK = 7 * 86_400;

describe.each(['single', 'multi', 'cluster'])('in %s mode', (mode) => {
  const deployment = sharedDeployment(mode, { proxyPerTest: true, flags: HTTP });

  test('HTTP callers and Redis clients see the same keys', async () => {
    const { http } = deployment.proxies[0];
    const key = 'a/b?c#d %é+{tag}';
    const path = encodeURIComponent(key);
    expect(await http(`GET /get/${path}`)).toMatchObject({ status: 404, json: { code: 'no_key' } });
    expect((await http('POST /set', { body: { key, value: 'ü\r\n' } })).json).toEqual({ key, expire: WEEK });
    expect((await http(`GET /get/${path}`)).json).toEqual({ key, value: 'ü\r\n' });
    expect((await http(`GET /exists/${path}`)).json).toEqual({ key, exists: true });
    expect((await http('POST /expire', { body: { key, expire: '50' } })).json).toEqual({
      key,
      updated: true,
    });
    expect(await deployment.client.call('TTL', Buffer.from(key))).toBeCloseTo(50, -1);
    expect((await http(`DELETE /del/${path}`)).json).toEqual({ key, deleted: true });
    expect((await http(`DELETE /del/${path}`)).json).toEqual({ key, deleted: false });
    expect((await http(`GET /exists/${path}`)).json).toEqual({ key, exists: false });
    expect((await http('POST /expire', { body: { key, expire: 5 } })).json).toEqual({ key, updated: false });
  });

  test('/keys pages through every bucket, and /info and /flushall cover them all', async () => {
    const { http } = await httpProxy(deployment, ['--http-allow-flush']);
    const keys = Array.from({ length: 200 }, (_, i) => `user:${i}`);
    await deployment.client.pipeline([...keys, 'other'].map((key) => ['SET', key, 1]));
    const pages = [];
    for (let cursor = '0'; cursor !== null; cursor = pages.at(-1).cursor)
      pages.push((await http(`GET /keys/user:*?count=20&cursor=${cursor}`)).json);
    expect(pages.length).toBeGreaterThan(3);
    expect(new Set(pages.flatMap((page) => page.keys))).toEqual(new Set(keys));

    const { total, buckets } = (await http('GET /info')).json;
    const counts = Object.values(buckets).map(({ keyspace }) => keyspace.db0.keys);
    expect(counts).toHaveLength(deployment.buckets.length);
    expect([total.keyspace.db0.keys, counts.reduce((a, b) => a + b)]).toEqual([201, 201]);
    expect(total).toMatchObject({ server: { run_id: expect.any(String) }, proxy: { proxy_workers: 1 } });

    expect((await deployment.proxies[0].http('POST /flushall')).status).toBe(403);
    expect(await deployment.client.call('DBSIZE')).toBe(201);
    expect((await http('POST /flushall')).json).toEqual({ flushed: true });
    expect(await deployment.client.call('DBSIZE')).toBe(0);
  });

  test('the status names the buckets, and says where a key is', async () => {
    const { http } = deployment.proxies[0];
    await deployment.client.call('SET', 'name{user1}', 'Ada');
    // The status leaves out what a slow server has not answered in time.
    const status = await until(async () => {
      const { json } = await http('GET /status');
      return json.hotKeys !== null && json.buckets.every(({ keys }) => keys !== null) && json;
    });
    expect(status).toMatchObject({ mode, clients: 1, hotKeys: [{ key: 'name{user1}' }] });
    expect(status.buckets.map(({ available }) => available)).toEqual(deployment.buckets.map(() => true));
    const { name, master } = status.buckets.find(({ keys }) => keys === 1);
    const found = (await http('GET /locate?key=name%7Buser1%7D')).json;
    expect(found).toMatchObject({ bucket: name, master, databases: [0] });
    expect((await http('GET /locate?key=none')).json.databases).toEqual([]);
    expect((await http('GET /metrics')).text.match(/^keyferry_bucket_up.* 1$/gm)).toHaveLength(
      { single: 1, multi: 4, cluster: 3 }[mode],
    );
    expect((await http('GET /metrics')).text).not.toMatch(/^keyferry_bucket_up.* 0$/m);
  });
});

describe('the data API', () => {
  const deployment = sharedDeployment('single', { proxyPerTest: true, flags: HTTP });
  const set = (body, proxy = deployment.proxies[0]) => proxy.http('POST /set', { body });

  test('takes the expiry as a number or as text, and otherwise uses the default', async () => {
    const cases = [
      [60, 60],
      ['60', 60],
      [90.5, 90.5],
      [undefined, WEEK],
      [null, WEEK],
      [0, WEEK],
      ['-5', WEEK],
    ];
    for (const [expire, seconds] of cases) {
      expect((await set({ key: 'k', value: 'v', expire })).json.expire).toBe(seconds);
      expect((await deployment.client.call('PTTL', 'k')) / 1000).toBeCloseTo(seconds, -1);
    }
    await set({ key: 'k', value: 'v' }, await httpProxy(deployment, ['--http-default-expire', '90d']));
    expect(await deployment.client.call('TTL', 'k')).toBeCloseTo(90 * 86_400, -1);
    await set({ key: 'k', value: 'v' }, await httpProxy(deployment, ['--http-default-expire', '0']));
    expect(await deployment.client.call('TTL', 'k')).toBe(-1);
    await deployment.proxies[0].http('POST /expire', { body: { key: 'k', expire: 0 } });
    expect(await deployment.client.call('EXISTS', 'k')).toBe(0);
  });

  test('carries any bytes in keys and values, also none and many', async () => {
    const { http } = deployment.proxies[0];
    const valueBase64 = Buffer.from(Array.from({ length: 600_000 }, (_, i) => i % 251)).toString('base64');
    await set({ keyBase64: '/wAl', valueBase64 });
    expect(await deployment.client.call('STRLEN', Buffer.from([255, 0, 37]))).toBe(600_000);
    expect((await http('GET /get/%FF%00%25')).json).toEqual({ keyBase64: '/wAl', valueBase64 });
    await set({ key: '', value: '' });
    expect((await http('GET /get/')).json).toEqual({ key: '', value: '' });
    expect((await http('GET /keys/*')).json).toEqual({ keys: [''], keysBase64: ['/wAl'], cursor: null });
    await set({ key: '../a//b', value: '\ufeffhi' });
    expect((await http('GET /get/../a//b')).json.value).toBe('\ufeffhi');
    expect((await http('GET /get/../a//b?encoding=base64')).json.valueBase64).toBe('77u/aGk=');
  });

  test('answers bad input with JSON that names the cause, and writes nothing', async () => {
    const bodies = [
      [undefined, 'a JSON object'],
      ['{"key":', 'not JSON'],
      ['[]', 'a JSON object'],
      [Buffer.from('{"key":"k","value":"\xff"}', 'latin1'), 'not UTF-8'],
      ['{"key":"k","value":"\\ud800"}', 'surrogate'],
      ['{"key":"k","value":"v","expire":1e999}', 'too large'],
      [{ key: 'k' }, 'either "value" or "valueBase64"'],
      [{ key: 'k', value: 1 }, '"value" must be a string'],
      [{ key: 'k', valueBase64: 'not base64!' }, 'is not base64'],
      [{ key: 'k', value: 'v', expire: '1h' }, 'number of seconds'],
      [{ key: 'k', value: 'v', expiry: 5 }, 'unknown field "expiry"'],
    ];
    for (const [body, cause] of bodies) {
      const headers = { 'content-type': 'application/x-www-form-urlencoded' };
      const { status, json } = await deployment.proxies[0].http('POST /set', { body, headers });
      expect([status, json.error]).toEqual([400, expect.stringContaining(cause)]);
    }
    const lines = {
      'GET /get/100%': 400,
      'GET /%zz': 400,
      'GET /keys/*?cursor=x': 400,
      'GET /keys/*?count=0': 400,
      'GET /keys/*?cursor=99999999999999999999': 400,
      'GET /locate?key=a&key=b': 400,
      'GET /nothing': 404,
      'GET /del/k': 405,
      'GET /flushall': 405,
    };
    for (const [line, status] of Object.entries(lines))
      expect(await deployment.proxies[0].http(line), line).toMatchObject({
        status,
        json: { error: expect.any(String) },
      });
    const small = await httpProxy(deployment, ['--http-max-body', '1kb']);
    expect(await set({ key: 'k', value: 'x'.repeat(1024) }, small)).toMatchObject({
      status: 413,
      json: { error: expect.stringContaining('http-max-body') },
    });
    expect(await deployment.client.call('DBSIZE')).toBe(0);
  });

  test("gives Redis's errors a fitting status", async ({ onTestFinished }) => {
    await deployment.client.call('LPUSH', 'list', 1);
    expect(await deployment.proxies[0].http('GET /get/list')).toMatchObject({
      status: 409,
      json: { code: 'wrong_type' },
    });
    await deployment.direct('bucket-1', 'CONFIG', 'SET', 'maxmemory', 1);
    onTestFinished(() => deployment.direct('bucket-1', 'CONFIG', 'SET', 'maxmemory', 0));
    expect((await set({ key: 'k', value: 'v' })).status).toBe(507);
  });

  test('requests at once each get their own reply', async () => {
    const keys = Array.from({ length: 60 }, (_, i) => `k${i}`);
    await Promise.all(keys.map((key) => set({ key, value: key.repeat(3000) })));
    const replies = await Promise.all(keys.map((key) => deployment.proxies[0].http(`GET /get/${key}`)));
    expect(replies.map(({ json }) => json.value)).toEqual(keys.map((key) => key.repeat(3000)));
  });

  test('a shutdown lets a request that is under way finish', async () => {
    await deployment.direct('bucket-1', 'CLIENT', 'PAUSE', 30_000, 'WRITE');
    const written = set({ key: 'k', value: 'v' });
    await untilBlocked(deployment, 1);
    const closed = deployment.proxies[0].close(20_000);
    await deployment.direct('bucket-1', 'CLIENT', 'UNPAUSE');
    expect((await written).status).toBe(200);
    await closed;
  });
});
