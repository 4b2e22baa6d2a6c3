import { createHash } from 'node:crypto';
import { afterEach, beforeAll, beforeEach, expect, test } from 'vitest';
import { renameAcross } from '../../support/check.js';
import type { TestClient } from '../../support/client.js';
import { failure } from '../../support/commands.js';
import { sharedDeployment } from '../../support/fixtures.js';
import { metricsOf } from '../../support/http.js';
import { until } from '../../support/poll.js';
import { startWorkers } from '../../support/workers.js';

const deployment = sharedDeployment('multi', { buckets: ['bucket-1', 'bucket-2'] });
let proxy: Awaited<ReturnType<typeof startWorkers>>;
/** Clients of different workers. */
let a: TestClient;
let b: TestClient;

const field = async (client, name) =>
  Number(new RegExp(`^${name}:(\\d+)`, 'm').exec(await client.call('INFO'))[1]);

beforeAll(async () => {
  proxy = await startWorkers(deployment, ['--max-clients', '5', '--max-total-buffer', '8mb']);
});
beforeEach(async () => {
  await until(async () => (await metricsOf(proxy)).clients === 0);
  [a, b] = await proxy.clientOfEach();
});
afterEach(() => {
  a.close();
  b.close();
  expect(proxy.logs.filter(({ level }) => level >= 50)).toEqual([]);
});

test('CLIENT LIST and KILL reach the clients of every worker, whose ids differ', async () => {
  await b.call('CLIENT', 'SETNAME', 'other');
  const [mine, other] = [await a.call('CLIENT', 'ID'), await b.call('CLIENT', 'ID')];
  const ids = async (...args) =>
    [...(await a.call('CLIENT', 'LIST', ...args)).matchAll(/^id=(\d+)/gm)].map(([, id]) => Number(id));
  expect(mine).not.toBe(other);
  expect(await ids()).toEqual([mine, other].sort((x, y) => x - y));
  expect(await ids('ID', other, 999_999, mine)).toEqual([other, mine]);
  expect(await a.call('CLIENT', 'LIST', 'ID', other)).toContain('name=other');
  expect(await ids('TYPE', 'pubsub')).toEqual([]);
  expect(await a.call('CLIENT', 'KILL', 'TYPE', 'normal')).toBe(1);
  await b.closed;
  expect(await ids()).toEqual([mine]);
});

test("CLIENT UNBLOCK ends the wait of another worker's client", async () => {
  const id = await b.call('CLIENT', 'ID');
  expect(await a.call('CLIENT', 'UNBLOCK', id)).toBe(0);
  b.send(['BLPOP', 'queue', 0]);
  await until(async () => (await a.call('CLIENT', 'UNBLOCK', id, 'ERROR')) === 1);
  expect(await b.read()).toEqual(failure(/^UNBLOCKED/));
});

test("invalidations are redirected to another worker's client, until it leaves", async () => {
  const id = await b.call('CLIENT', 'ID');
  await b.call('SUBSCRIBE', '__redis__:invalidate');
  await a.call('HELLO', 3);
  await expect(a.call('CLIENT', 'TRACKING', 'ON', 'REDIRECT', 999_999)).rejects.toThrow('does not exist');
  await a.call('CLIENT', 'TRACKING', 'ON', 'REDIRECT', id);
  const change = async () => {
    await a.call('GET', 'cached');
    await proxy.http('POST /set', { body: { key: 'cached', value: 'v' } });
  };
  await change();
  expect(await b.read()).toEqual(['message', '__redis__:invalidate', ['cached']]);
  b.close();
  await until(async () => (await field(a, 'connected_clients')) === 1);
  await change();
  expect((await a.read()).items).toEqual(['tracking-redir-broken', id]);
});

test('a script that one worker has run is known to the other, on any bucket, until SCRIPT FLUSH', async () => {
  const script = 'return KEYS[1]';
  const sha = createHash('sha1').update(script).digest('hex');
  await Promise.all([deployment.place('one', 'bucket-1'), deployment.place('two', 'bucket-2')]);
  await a.call('EVAL', script, 1, 'one');
  // CLIENT LIST takes the same path between the workers as the script, and so arrives after it.
  await a.call('CLIENT', 'LIST');
  expect(await b.call('EVALSHA', sha, 1, 'two')).toBe('two');
  await a.call('SCRIPT', 'FLUSH');
  await a.call('CLIENT', 'LIST');
  await expect(b.call('EVALSHA', sha, 1, 'one')).rejects.toThrow('NOSCRIPT');
});

test('INFO, the metrics and the status page add the workers up', async () => {
  await Promise.all([a.call('STRLEN', 'of-a'), b.call('STRLEN', 'of-b')]);
  expect([await field(a, 'connected_clients'), await field(b, 'proxy_workers')]).toEqual([2, 2]);
  expect(await metricsOf(proxy)).toMatchObject({
    'commands_total{command="strlen"}': 2,
    clients: 2,
    workers: 2,
  });
  expect((await proxy.http('GET /readyz')).json).toEqual({ status: 'ready', workers: 2 });
  await until(async () => {
    await Promise.all([a.call('TYPE', 'of-a'), b.call('TYPE', 'of-b')]);
    const { hotKeys, proxies } = (await proxy.http('GET /status')).json;
    expect(hotKeys.map(({ key }) => key)).toEqual(expect.arrayContaining(['of-a', 'of-b']));
    return proxies.length === 2;
  });
});

test('max-clients is for all the workers together, and a client that leaves makes room for another', async () => {
  const more = [];
  for (let i = 0; i < 3; i++) {
    more.push(await proxy.connect());
    expect(await more[i].call('PING')).toBe('PONG');
  }
  expect(await (await proxy.connect()).read()).toEqual(failure(/max number of clients/));
  for (const client of more) client.close();
  // These clients leave before their worker has heard that they are admitted.
  for (let i = 0; i < 20; i++) (await proxy.connect()).socket.end();
  await until(async () => {
    const again = await Promise.all(more.map(() => proxy.connect()));
    await Promise.all(again.map((client) => client.call('PING'))).finally(() =>
      again.map((client) => client.close()),
    );
    return true;
  });
});

test('one worker may use most of max-total-buffer, until the other needs its share', async () => {
  const beginEcho = (client, size) =>
    client.socket.write(`*2\r\n$4\r\nECHO\r\n$${size}\r\n${'x'.repeat(size)}`);
  beginEcho(a, 7e6);
  await until(async () => (await metricsOf(proxy)).buffered_bytes >= 7e6);
  beginEcho(b, 1.8e6);
  expect(await a.read()).toEqual(failure(/max-total-buffer/));
  b.socket.write('\r\n');
  expect(await b.read()).toHaveLength(1.8e6);
});

test('a key that moves while both workers count on it loses no increment', async () => {
  await deployment.place('counter', 'bucket-1');
  let moving = true;
  const replies = [];
  const count = async (client) => {
    do replies.push(await client.call('INCR', 'counter'));
    while (moving);
    replies.push(await client.call('INCR', 'counter'));
  };
  const counting = Promise.all([count(a), count(b)]);
  const moved = await deployment.cli('move', 'counter', 'bucket-2', '--mode', 'multi');
  moving = false;
  expect(moved).toMatchObject({ status: 0 });
  await counting;
  expect(new Set(replies).size).toBe(replies.length);
  expect(await deployment.direct('bucket-2', 'GET', 'counter')).toBe(String(replies.length));
  expect(await deployment.direct('bucket-1', 'EXISTS', 'counter')).toBe(0);
  expect(await metricsOf(proxy)).toMatchObject({ move_batches_total: 1, move_shard_keys_total: 1 });
});

test("the workers' counters are added up, and the locator's metrics are not", async () => {
  await renameAcross(deployment, a, 'of-a:', 1);
  await renameAcross(deployment, b, 'of-b:', 2);
  await deployment.direct('locator', 'CONFIG', 'SET', 'maxmemory', '1gb', 'maxmemory-policy', 'allkeys-lru');
  await until(async () => (await metricsOf(proxy)).locator_may_evict > 0);
  for (let scrape = 0; scrape < 4; scrape++)
    await until(async () => {
      expect(await metricsOf(proxy)).toMatchObject({ cross_bucket_moves_total: 3, locator_may_evict: 1 });
      return true;
    });
});
