import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { FlowProducer, Queue, QueueEvents, Worker } from 'bullmq';
import { Redis } from 'ioredis';
import { createClient } from 'redis';
import { describe, expect, test } from 'vitest';
import { ALL_MODES, range } from '../../support/commands.js';
import { sharedDeployment } from '../../support/fixtures.js';
import { spreadKeys } from '../../support/locator.js';
import { encode } from '../../support/resp.js';

const run = promisify(execFile);

describe.each(ALL_MODES)('in %s mode', (mode) => {
  const deployment = sharedDeployment(mode, { proxyPerTest: true });
  const address = () => ({
    host: deployment.proxies[0].address.host,
    port: deployment.proxies[0].address.port,
  });
  const tool = (name, ...args) => run(name, ['-h', address().host, '-p', `${address().port}`, ...args]);

  test('ioredis works with its default options', async () => {
    await spreadKeys(deployment, 'a', 'b', 'c');
    const [redis, other] = [new Redis(address()), new Redis(address())];
    try {
      await redis.mset({ a: 1, b: 2, c: 3 });
      expect(await redis.mget('c', 'missing', 'a')).toEqual(['3', null, '1']);
      expect((await redis.scanStream().toArray()).flat().sort()).toEqual(['a', 'b', 'c']);
      expect(await redis.multi().incr('a').get('a').exec()).toEqual([
        [null, 2],
        [null, '2'],
      ]);
      redis.defineCommand('read', { numberOfKeys: 1, lua: "return redis.call('GET', KEYS[1])" });
      expect([await redis.read('a'), await redis.read('b')]).toEqual(['2', '2']);

      const popped = other.blpop('q', 0);
      await redis.rpush('q', 'job');
      expect(await popped).toEqual(['q', 'job']);
      await other.subscribe('news');
      const message = once(other, 'message');
      await redis.publish('news', 'hello');
      expect(await message).toEqual(['news', 'hello']);
    } finally {
      await Promise.all([redis.quit(), other.quit()]);
    }
  });

  test('node-redis works with its default options', async () => {
    await spreadKeys(deployment, 'a', 'b', 'c');
    const redis = await createClient({ socket: address() }).connect();
    const other = await redis.duplicate().connect();
    try {
      await redis.mSet({ a: '1', b: '2', c: '3' });
      expect(await redis.mGet(['c', 'missing', 'a'])).toEqual(['3', null, '1']);
      const scanned = [];
      for await (const keys of redis.scanIterator()) scanned.push(...keys);
      expect(scanned.sort()).toEqual(['a', 'b', 'c']);
      expect(await redis.multi().hSet('h', 'f', 'v').hGetAll('h').exec()).toEqual([1, { f: 'v' }]);

      await redis.watch('a');
      await other.incr('a');
      await expect(redis.multi().incr('a').exec()).rejects.toThrow('watched keys');
      const messages = [];
      await other.subscribe('news', (message) => messages.push(message));
      await redis.publish('news', 'hello');
      await expect.poll(() => messages, { timeout: 15_000 }).toEqual(['hello']);
    } finally {
      redis.destroy();
      other.destroy();
    }
  });

  test("node-redis's client-side cache is kept fresh", async () => {
    const redis = await createClient({ socket: address(), RESP: 3, clientSideCache: {} }).connect();
    try {
      expect([await redis.get('k'), await redis.get('k')]).toEqual([null, null]);
      expect(redis.clientSideCache.stats().hitCount).toBe(1);
      await (await deployment.newClient()).call('SET', 'k', 'new');
      await expect.poll(() => redis.get('k'), { timeout: 15_000 }).toBe('new');
    } finally {
      redis.destroy();
    }
  });

  test('redis-py works with its default options', async () => {
    await spreadKeys(deployment, 'a', 'b', 'c');
    const script = fileURLToPath(new URL('redis_py.py', import.meta.url));
    const { stdout } = await run('/usr/bin/python3', [script, `${address().port}`]);
    expect(JSON.parse(stdout)).toEqual({
      mget: ['3', null, '1'],
      scan: ['a', 'b', 'c'],
      pipeline: [2, '2'],
      watched: '4',
      script: '3',
      message: 'hello',
      role: 'master',
    });
  });

  test('BullMQ workers run each job once, delayed ones and flows included', async () => {
    const options = { connection: address(), ...(mode === 'single' ? {} : { prefix: '{jobs}' }) };
    const started = [];
    const work = async ({ data }) => {
      started.push(data.n);
      return data.n * 2;
    };
    const [queue, events, flows] = [
      new Queue('q', options),
      new QueueEvents('q', { ...options, lastEventId: '0' }),
      new FlowProducer(options),
    ];
    const workers = range(2).map(() => new Worker('q', work, { ...options, concurrency: 3 }));
    const parts = [...workers, events, flows, queue];
    // Each job that is waited for adds a listener.
    queue.setMaxListeners(50);
    const errors = [];
    for (const part of parts) part.on('error', (problem) => errors.push(problem));
    try {
      const jobs = await queue.addBulk(
        range(30).map((n) => ({ name: 'job', data: { n }, opts: { delay: n % 3 ? 0 : 50 } })),
      );
      const step = (n) => ({ name: 'step', queueName: 'q', data: { n } });
      jobs.push((await flows.add({ ...step(30), children: [step(31)] })).job);
      expect(await Promise.all(jobs.map((job) => job.waitUntilFinished(events)))).toEqual(
        range(31).map((n) => n * 2),
      );
      expect(started.sort((a, b) => a - b)).toEqual(range(32));
      expect(await queue.getWorkersCount()).toBe(2);
      expect(errors).toEqual([]);
    } finally {
      await Promise.all(parts.map((part) => part.close()));
    }
  });

  test('redis-cli works, also with --pipe and --scan', async () => {
    const piped = tool('redis-cli', '--pipe');
    piped.child.stdin.end(Buffer.concat(range(20_000).map((i) => encode(['INCR', `k${i % 2000}`]))));
    expect((await piped).stdout).toContain('errors: 0, replies: 20000');
    expect((await tool('redis-cli', '-3', 'MGET', 'k0', 'k1999')).stdout).toBe('10\n10\n');
    expect(new Set((await tool('redis-cli', '--scan')).stdout.trim().split('\n')).size).toBe(2000);
  });

  test('redis-benchmark runs its whole default set with no error', async () => {
    const { stdout, stderr } = await tool(
      'redis-benchmark',
      '-n',
      '100',
      '-c',
      '5',
      '-P',
      '4',
      '-r',
      '100',
      '--csv',
    );
    expect(stderr).toBe('');
    for (const name of ['PING_INLINE', 'SET', 'LRANGE_600', 'MSET']) expect(stdout).toContain(`\n"${name}`);
  });
});
