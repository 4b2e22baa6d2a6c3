import { setTimeout as sleep } from 'node:timers/promises';
import { Redis } from 'ioredis';
import { createClient } from 'redis';
import { expect, onTestFinished, test, vi } from 'vitest';
import { ask, fallbackControls, infoOf } from '../../support/fallback.js';
import { sharedDeployment } from '../../support/fixtures.js';
import { httpProxy } from '../../support/http.js';
import { until } from '../../support/poll.js';

const deployment = sharedDeployment('single');
const fallback = fallbackControls(deployment);
const UNKNOWN = '-MASTERDOWN the bucket is in fallback, and the proxy does not know this key';
const NEEDS_REDIS = expect.stringMatching(/^-MASTERDOWN the bucket is in fallback, and .* needs Redis$/);
const redis = (...args) => deployment.node().call(...args);

/** Reads keys through the proxy, and waits until the proxy has asked Redis for the expiry of each. */
async function readThrough(client, ...keys) {
  await redis('CONFIG', 'RESETSTAT');
  for (const key of keys) await client.call('GET', key);
  await until(async () =>
    (await deployment.node().info('commandstats')).cmdstat_pttl?.startsWith(`calls=${keys.length},`),
  );
  await client.call('PING');
}

/** Moves the clock of the proxies in this process forward, and not Redis's. */
function skipAhead(ms) {
  const now = Date.now;
  const spy = vi.spyOn(Date, 'now').mockImplementation(() => now() + ms);
  onTestFinished(() => spy.mockRestore());
}

test('the fallback answers as Redis does, and Redis ends up with the same data', async () => {
  const far = 4_000_000_000;
  const long = 'k'.repeat(3000);
  const script = [
    ...['SET a 1', 'GET a', 'TTL a', 'SET a 2 EX 5000', 'SET a 3 KEEPTTL', 'PERSIST a', 'PERSIST a', 'GET a'],
    ...[`SET b 1 EXAT ${far}`, 'EXPIRETIME b', `SET b 2 PXAT ${far}123`, 'SET b 3 KEEPTTL', 'PEXPIRETIME b'],
    ...['NX', 'XX', 'GT', 'LT', 'XX GT', 'NX XX', 'GT LT', 'ZZ'].flatMap((option, i) => [
      `EXPIREAT b ${far + (i % 2 ? i : -i)} ${option}`,
      `PEXPIREAT a ${far}00${i} ${option}`,
      'EXPIRETIME b',
    ]),
    ...['SETEX c 5000 v', 'PSETEX d 5000000 v', 'PERSIST c', 'EXPIRE d -1', 'GET d', 'TTL d', 'EXPIRE d 5'],
    ...[
      'MSET e 1 f 2 e 3',
      'MGET e f d',
      'EXISTS e e d',
      'DEL e e d',
      'UNLINK f',
      'MSET e 1 f',
      'SET g 1 PXAT 1',
    ],
    ...['GET g', 'SET a 1 EX 0', 'SET a 1 EX x', 'SET a 1 EX', 'SET a 1 EX 1 PX 1', 'SET a 1 KEEPTTL EX 1'],
    ...[
      'SET a 1 WHAT',
      'SETEX a -1 v',
      'EXPIRE a x',
      'EXPIRE a 9223372036854775807',
      'GET',
      'PING',
      'ECHO hi',
    ],
    ...[`SET ${long}1 x`, `SET ${long}2 y`, `GET ${long}1`, ['SET', '', ''], ['GET', '']],
    ['SET', Buffer.from([0, 255, 13, 10]), Buffer.from([254, 0, 13, 10])],
  ];
  const dump = `local all = {}
    for i, key in ipairs(redis.call('KEYS', '*')) do all[i] = redis.sha1hex(key .. '=' .. redis.call('GET', key)) end
    table.sort(all)
    return all`;
  const expected = await ask(await deployment.connect(deployment.node().address), ...script);
  const data = await redis('EVAL', dump, 0);
  const expiry = await redis('PEXPIRETIME', 'b');
  await redis('FLUSHALL');
  await redis('MSET', 'd', 'old', 'f', 'old', 'g', 'old');

  const { client, proxy } = await fallback.start();
  await fallback.stopMaster('bucket-1', client);
  expect(await ask(client, ...script)).toEqual(expected);
  await until(() => proxy.logs.some(({ msg }) => msg === 'entering fallback'));
  await fallback.restartMaster('bucket-1', client);
  expect(await redis('EVAL', dump, 0)).toEqual(data);
  expect(Math.abs((await redis('PEXPIRETIME', 'b')) - expiry)).toBeLessThan(2000);
  expect(await infoOf(client)).toMatchObject({ backlog_entries: '0', backlog_bytes: '0', replayed: '11' });
});

test('it serves what it has seen, and invents nothing', async () => {
  await redis('MSET', 'read', 'r', 'unseen', 'u');
  await redis('SET', 'timed', 't', 'EX', 1000);
  const { client } = await fallback.start();
  await readThrough(client, 'read', 'timed');
  const invalidated = ['appended', 'renamed', 'target', 'scripted', 'queued', 'copied'];
  await ask(
    client,
    ...invalidated.map((key) => `SET ${key} 1`),
    'SET wrote w',
    'GET absent',
    'SET brief b PX 100000',
  );
  await ask(client, 'APPEND appended x', 'RENAME renamed target');
  await ask(client, ['EVAL', 'redis.call("DEL", KEYS[1])', '1', 'scripted'], 'MULTI', 'INCR queued', 'EXEC');
  await ask(client, 'SELECT 1', 'SET copied 2', 'COPY copied copied DB 0 REPLACE', 'SELECT 0');
  await fallback.stopMaster('bucket-1', client);
  skipAhead(100_000);

  expect(await ask(client, 'MGET read wrote absent brief', 'TTL read')).toEqual([['r', 'w', null, null], -1]);
  expect(await client.call('TTL', 'timed')).toBeGreaterThan(800);
  for (const line of [
    ...invalidated.map((key) => `GET ${key}`),
    'MGET read unseen',
    'EXISTS unseen',
    'TTL unseen',
  ])
    expect(await ask(client, line), line).toEqual([UNKNOWN]);
  expect(await ask(client, 'EXPIRE unseen 5', 'SET unseen 1 KEEPTTL')).toEqual([UNKNOWN, UNKNOWN]);
  for (const line of [
    'SET wrote 1 NX',
    'SET wrote 1 GET',
    'INCR wrote',
    'EVAL return 1 wrote',
    'BLPOP wrote 0',
  ])
    expect(await ask(client, line), line).toEqual([NEEDS_REDIS]);
  expect(await ask(client, 'MULTI', 'SET wrote 2', 'EXEC', 'GET wrote')).toEqual([
    'OK',
    'QUEUED',
    NEEDS_REDIS,
    'w',
  ]);
  expect(await ask(client, 'SELECT 1', 'GET wrote')).toEqual(['OK', UNKNOWN]);
});

test('a sliding expiry keeps the value known, in a pipeline too', async () => {
  await redis('MSET', 'read', 'r', 'unseen', 'u');
  const { client } = await fallback.start();
  await ask(client, 'SET gone g', 'SET kept k EX 50', 'SET ended e', 'GET late');
  await redis('DEL', 'gone');
  await redis('SET', 'late', 'l');
  await ask(client, 'GET read', 'EXPIRE read 500', 'SET wrote w', 'EXPIRE wrote 9', 'PEXPIRE wrote 700000');
  await ask(client, 'PERSIST kept', 'EXPIRE ended 0', 'EXPIRE gone 9', 'EXPIRE late 9', 'EXPIRE unseen 9');
  await fallback.stopMaster('bucket-1', client);
  expect(await ask(client, 'MGET read wrote kept ended', 'TTL kept')).toEqual([['r', 'w', 'k', null], -1]);
  expect(await ask(client, 'TTL read', 'TTL wrote')).toEqual([
    expect.closeTo(500, -2),
    expect.closeTo(700, -2),
  ]);
  expect(await ask(client, 'GET gone', 'GET late', 'GET unseen')).toEqual([UNKNOWN, UNKNOWN, UNKNOWN]);
});

test('a read that shows a remembered value to be out of date drops it', async () => {
  const { client } = await fallback.start();
  await client.call('MSET', ...['list', 'large', 'changed', 'gone', 'same'].flatMap((key) => [key, 'old']));
  await redis('DEL', 'list', 'gone');
  await redis('RPUSH', 'list', 'x');
  await redis('SETRANGE', 'large', 9_000_000, 'x');
  await redis('SET', 'changed', 'new');
  await ask(client, 'GET list', 'GET large');
  await ask(client, 'READONLY', 'GET changed', 'GET gone', 'GET same', 'READWRITE');
  await redis('DEL', 'large');
  await fallback.stopMaster('bucket-1', client);
  expect(await ask(client, 'GET list', 'GET large', 'GET changed', 'GET gone', 'GET same')).toEqual([
    ...Array(4).fill(UNKNOWN),
    'old',
  ]);
});

test('a refused flush drops nothing, nor does a transaction that reads in thousands of databases', async () => {
  await redis('ACL', 'SETUSER', 'meek', 'on', 'nopass', '~*', '+@all', '-flushall');
  const started = await fallback.start();
  const { client } = started;
  await client.call('SET', 'k', 'v');
  const times = (line) => Array.from({ length: 3000 }, (_, i) => `${line}${i}`);
  const replies = await ask(client, 'MULTI', ...times('SELECT '), ...times('GET k'), 'SELECT 0', 'EXEC');
  expect(replies.at(-1)).toHaveLength(6001);
  expect(await ask(client, 'FLUSHDB X', 'AUTH meek x', 'FLUSHALL', 'MULTI', 'FLUSHALL', 'EXEC')).toEqual(
    ['-ERR', 'OK', '-NOPERM', 'OK', '-NOPERM', '-EXECABORT'].map((start) => expect.stringContaining(start)),
  );
  expect(await fallback.askWhileWaiting('bucket-1', started, 'FLUSHDB')).toEqual([
    expect.stringMatching(/^-MASTERDOWN/),
  ]);
  expect(await ask(client, 'FLUSHDB', 'GET k')).toEqual([NEEDS_REDIS, 'v']);
});

test('a flush or a swap drops all that is remembered, and a cache can have misses instead of errors', async () => {
  const other = (await fallback.start('--fallback-miss', 'nil')).client;
  await ask(other, 'SET a 1', 'FLUSHDB');
  const { client } = await fallback.start('--fallback-miss', 'nil');
  await ask(client, 'SET b 1', 'SWAPDB 0 1', 'SET c 1');
  await fallback.stopMaster('bucket-1', client, other);
  expect(await ask(client, 'MGET b c', 'EXISTS b c', 'TTL b', 'EXPIRE b 1')).toEqual([[null, '1'], 1, -2, 0]);
  expect(await other.call('GET', 'a')).toBe(null);
});

test('the memory tier keeps to its size, and keeps the newest', async () => {
  const { client } = await fallback.start('--fallback-memory', '20kb');
  await ask(client, ...Array.from({ length: 200 }, (_, i) => `SET k${i} ${'v'.repeat(100)}`));
  await fallback.stopMaster('bucket-1', client);
  expect(await ask(client, 'EXISTS k0', 'EXISTS k199')).toEqual([UNKNOWN, 1]);
  expect(Number((await infoOf(client)).memory_bytes)).toBeLessThanOrEqual(20 * 1024);
});

test('a write whose outcome is unknown is not taken, and its key is no longer known', async () => {
  const { client } = await fallback.start();
  await client.call('SET', 'k', 'old');
  await redis('CLIENT', 'PAUSE', 60_000, 'WRITE');
  const replies = ask(client, 'SET k new');
  await fallback.writesArePaused();
  await deployment.node().kill();
  expect(await replies).toEqual([expect.stringContaining('outcome of the command is unknown')]);
  expect(await fallback.pastTheWait(ask(client, 'GET k'))).toEqual([UNKNOWN]);
});

test('a reply that overlaps a write from another client is not remembered', async () => {
  const { client, proxy } = await fallback.start();
  const other = await proxy.connect();
  // Another protocol means another connection to Redis.
  await other.call('HELLO', '3');
  await ask(client, 'SET k old', 'SET calm v');
  await redis('CLIENT', 'PAUSE', 60_000, 'WRITE');
  const writes = Promise.all([client.call('SET', 'k', 'one'), other.call('SET', 'k', 'two')]);
  await fallback.writesArePaused(2);
  await redis('CLIENT', 'UNPAUSE');
  await writes;
  await fallback.stopMaster('bucket-1', client);
  expect(await ask(client, 'GET k', 'GET calm')).toEqual([UNKNOWN, 'v']);
});

test('commands that were waiting for the master are taken in their order', async () => {
  const started = await fallback.start();
  await started.client.call('SET', 'seen', 's');
  await fallback.settle();
  const replies = await fallback.askWhileWaiting(
    'bucket-1',
    started,
    'SET k 1',
    'GET k',
    'SET k 2',
    'INCR k',
    'EXPIRE seen 99',
    'MGET k seen',
    'PING',
  );
  expect(replies).toEqual(['OK', '1', 'OK', expect.stringMatching(/^-MASTERDOWN/), 1, ['2', 's'], 'PONG']);
});

test.each(['before', 'during'])(
  'a new expiry changes only the expiry, and saves a key that Redis has expired %s the replay',
  async (when) => {
    const { client, proxy, folder } = await fallback.start();
    await ask(client, 'SET changed old', 'SET lapsing v EX 100');
    await fallback.stopMaster('bucket-1', client);
    expect(await ask(client, 'EXPIRE changed 1000', 'EXPIRE lapsing 1000')).toEqual([1, 1]);
    await client.call('SET', 'brief', 'x'.repeat(10_000), 'PX', 50);
    await until(async () => Number((await infoOf(client)).backlog_bytes) < 1000, { what: 'the sweep' });
    await proxy.close(0);

    await deployment.node().restart();
    await redis('SET', 'changed', 'by another proxy');
    await redis('DEL', 'lapsing');
    await redis('CLIENT', 'PAUSE', 60_000, 'WRITE');
    if (when === 'before') skipAhead(100_000);
    const next = await (await deployment.proxy(fallback.longWaitFlags(folder))).connect();
    await fallback.writesArePaused();
    if (when === 'during') skipAhead(100_000);
    await redis('CLIENT', 'UNPAUSE');
    await until(async () => (await infoOf(next)).state === 'standby');
    expect(await redis('MGET', 'changed', 'lapsing', 'brief')).toEqual(['by another proxy', 'v', null]);
    for (const key of ['changed', 'lapsing']) expect(await redis('TTL', key)).toBeGreaterThan(800);
  },
);

test('commands of any kind come after the replay of their keys', async () => {
  const { client } = await fallback.start();
  await fallback.stopMaster('bucket-1', client);
  const keys = Array.from({ length: 10_000 }, (_, i) => `k${i}`);
  await client.call('MSET', ...[...keys, 'z1', 'z2', 'z3', 'z4'].flatMap((key) => [key, '10']));
  expect(await ask(client, 'DBSIZE', 'FLUSHALL')).toEqual([NEEDS_REDIS, NEEDS_REDIS]);
  await deployment.node().restart();
  expect(await until(() => client.call('INCR', 'z1'))).toBe(11);
  const replies = await ask(client, 'MULTI', 'INCR z2', 'EXEC', 'SET z3 new', 'RENAME z4 z5', 'DBSIZE');
  expect(replies).toEqual(['OK', 'QUEUED', [11], 'OK', 'OK', 10_004]);
  expect(await redis('MGET', 'z1', 'z2', 'z3', 'z4', 'z5')).toEqual(['11', '11', 'new', null, '10']);
});

test('pipelines keep their order into fallback and out of it', async () => {
  const { client, proxy } = await fallback.start();
  let running = true;
  const count = async (key) => {
    const own = await proxy.connect();
    let last = 0;
    for (let next = 1; running; next += 10) {
      const values = Array.from({ length: 10 }, (_, i) => next + i);
      const replies = await ask(own, ...values.flatMap((value) => [`SET ${key} ${value}`, `GET ${key}`]));
      for (const [i, value] of values.entries()) {
        const [wrote, read] = replies.slice(2 * i);
        for (const reply of [wrote, read].filter((each) => String(each).startsWith('-')))
          expect(reply).toMatch(/^-(MASTERDOWN|ERR lost the connection)/);
        if (wrote !== 'OK') continue;
        last = value;
        if (!String(read).startsWith('-')) expect(read).toBe(String(value));
      }
    }
    return String(last);
  };
  const counters = Promise.all(['a', 'b', 'c'].map(count));
  for (let round = 0; round < 2; round++) {
    await fallback.stopMaster('bucket-1', client);
    await until(async () => (await infoOf(client)).backlog_entries === '3');
    await fallback.restartMaster('bucket-1', client);
  }
  running = false;
  const last = await counters;
  expect(await redis('MGET', 'a', 'b', 'c')).toEqual(last);
});

test('a key that many clients keep writing leaves the backlog once Redis takes it', async () => {
  const { client, proxy, folder } = await fallback.start();
  await fallback.stopMaster('bucket-1', client);
  await client.call('SET', 'hot', '0');
  await proxy.close(0);
  await deployment.node().restart();
  await redis('CONFIG', 'SET', 'maxmemory', 1);
  const next = await deployment.proxy(fallback.longWaitFlags(folder));
  const watcher = await next.connect();
  let running = true;
  onTestFinished(() => {
    running = false;
  });
  let count = 0;
  const writers = Array.from({ length: 40 }, async (_, i) => {
    const own = await next.connect();
    // The writers sleep for different times, so that some wait for the next batch while one is under way.
    for (; running; await sleep(i)) await own.call('SET', 'hot', String(++count));
  });
  await until(() => count > 100);
  await redis('CONFIG', 'SET', 'maxmemory', 0);
  const leftAt = await until(async () => {
    const info = await infoOf(watcher);
    return info.state === 'standby' && { served: info.served, count };
  });
  await until(() => count > leftAt.count + 200);
  running = false;
  await Promise.all(writers);
  // Each writer may have had one command on its way to the store.
  expect(Number((await infoOf(watcher)).served)).toBeLessThanOrEqual(Number(leftAt.served) + writers.length);
  expect(await redis('EXISTS', 'hot')).toBe(1);
});

test('an entry that Redis refuses stays until it is taken or deleted', async () => {
  const { client, proxy, folder } = await fallback.start();
  await fallback.stopMaster('bucket-1', client);
  await client.call('MSET', 'k', 'v', 'other', 'v');
  await proxy.close(0);
  await deployment.node().restart();
  await redis('CONFIG', 'SET', 'maxmemory', 1);
  const next = await deployment.proxy(fallback.longWaitFlags(folder));
  const logLine = await until(() => next.logs.find(({ problem }) => problem?.startsWith('OOM')));
  expect(logLine).toMatchObject({ db: 0, key: "'k'" });
  const again = await next.connect();
  expect(await ask(again, 'GET k', 'STRLEN k')).toEqual(['v', NEEDS_REDIS]);

  await redis('CONFIG', 'RESETSTAT');
  expect(await ask(again, ...Array(100).fill('DBSIZE'))).toEqual(
    Array(100).fill(expect.stringContaining('a backlog that cannot be replayed yet')),
  );
  // The background replay tries again too, so there is always a count.
  const refusals = await until(async () => (await deployment.node().info('errorstats')).errorstat_OOM);
  expect(Number(/\d+/.exec(refusals))).toBeLessThan(100);

  expect(await ask(again, 'DEL other', 'STRLEN other')).toEqual([1, 0]);
  await redis('CONFIG', 'SET', 'maxmemory', 0);
  expect(await ask(again, 'STRLEN k', 'DBSIZE')).toEqual([1, 1]);
});

test('the HTTP data API is served in fallback', async () => {
  const proxy = await httpProxy(deployment, fallback.longWaitFlags(fallback.folder()));
  const { http } = proxy;
  const client = await proxy.connect();
  await http('POST /set', { body: { key: 'seen', value: 's' } });
  await fallback.stopMaster('bucket-1', client);
  expect((await http('POST /set', { body: { key: 'k', value: 'v' } })).status).toBe(200);
  expect((await http('GET /get/k')).json).toEqual({ key: 'k', value: 'v' });
  expect((await http('POST /expire', { body: { key: 'k', expire: 500 } })).json.updated).toBe(true);
  expect((await http('DELETE /del/seen')).json.deleted).toBe(true);
  expect((await http('GET /get/seen')).status).toBe(404);
  for (const line of ['GET /get/unseen', 'GET /keys/*']) expect((await http(line)).status, line).toBe(503);
  await fallback.restartMaster('bucket-1', client);
  expect(await redis('MGET', 'k', 'seen')).toEqual(['v', null]);
});

test('client libraries connect during an outage', async () => {
  const { client, proxy } = await fallback.start();
  await fallback.stopMaster('bucket-1', client);
  const ioredis = new Redis({ ...proxy.address, db: 2, connectionName: 'app' });
  const nodeRedis = await createClient({ socket: { ...proxy.address }, database: 2, RESP: 3 }).connect();
  try {
    expect(await ioredis.set('k', 'v')).toBe('OK');
    expect(await nodeRedis.get('k')).toBe('v');
    await fallback.restartMaster('bucket-1', client);
    expect(await ioredis.append('k', 'w')).toBe(2);
  } finally {
    ioredis.disconnect();
    nodeRedis.destroy();
  }
});
