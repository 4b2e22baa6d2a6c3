import { once } from 'node:events';
import { afterEach, beforeAll, describe, expect, test } from 'vitest';
import { sharedDeployment } from '../../support/fixtures.js';
import { until } from '../../support/poll.js';
import { encode } from '../../support/resp.js';
import { untilBlocked } from '../../support/server-state.js';

const MB = 1024 * 1024;

const deployment = sharedDeployment('single');
beforeAll(async () => {
  await deployment.direct('bucket-1', 'SET', 'large', Buffer.alloc(MB, 'v'));
});

const direct = (...command) => deployment.direct('bucket-1', ...command);
const counting = (count) => Array.from({ length: count }, (_, i) => i + 1);

describe('a client that does not read', () => {
  test('its commands stop being run, others are served, and it gets every reply once it reads', async () => {
    const proxy = await deployment.proxy();
    const [client, other] = [await proxy.connect(), await proxy.connect()];
    client.socket.pause();
    client.send(
      ...counting(200).flatMap(() => [
        ['GET', 'large'],
        ['INCR', 'unread'],
      ]),
    );

    await until(async () => Number(/omem=(\d+)/.exec(await other.call('CLIENT', 'LIST'))[1]) > 16 * MB);
    for (const n of counting(100)) expect(await other.call('INCR', 'served')).toBe(n);
    const run = Number(await direct('GET', 'unread'));
    expect(run).toBeGreaterThan(0);
    expect(run).toBeLessThan(100);

    client.socket.resume();
    for (const n of counting(200))
      expect([(await client.read()).length, await client.read()]).toEqual([MB, n]);
  });

  test('it can write a pipeline larger than every socket buffer before it reads', async () => {
    const client = await (await deployment.proxy()).connect();
    const payload = (n) => String(n).padEnd(10_000);
    client.socket.pause();
    const input = Buffer.concat(counting(8000).map((n) => encode(['ECHO', payload(n)])));
    await new Promise((resolve) => client.socket.write(input, resolve));

    client.socket.resume();
    for (const n of counting(8000)) expect((await client.read()) === payload(n)).toBe(true);
  });

  test('when it leaves, its place is free again', async () => {
    const proxy = await deployment.proxy();
    const [client, other] = [await proxy.connect(), await proxy.connect()];
    client.socket.pause();
    client.send(...Array(100).fill(['GET', 'large']));
    await until(async () => /omem=[1-9]/.test(await other.call('CLIENT', 'LIST')));
    client.close();
    await until(async () => (await other.call('CLIENT', 'LIST')).match(/^id=/gm).length === 1);
  });
});

describe('the end of a pipeline', () => {
  test.each([
    ['a half-close', (client) => client.socket.end(), []],
    ['QUIT', (client) => client.send(['QUIT'], ['PING']), ['OK']],
  ])('after %s a slow reader gets every reply, and then the close', async (name, end, last) => {
    const client = await (await deployment.proxy()).connect();
    client.socket.on('data', () => {
      client.socket.pause();
      setTimeout(() => client.socket.resume(), 1);
    });
    client.send(...Array(20).fill(['GET', 'large']), ...Array(2000).fill(['INCR', name]));
    end(client);

    await client.closed;
    const replies = await Promise.all(counting(client.unread).map(() => client.read()));
    expect(replies.splice(0, 20).map(({ length }) => length)).toEqual(Array(20).fill(MB));
    expect(replies).toEqual([...counting(2000), ...last]);
  });
});

describe('SIGTERM', () => {
  afterEach(() => direct('CLIENT', 'UNPAUSE'));

  async function withWritesInFlight(flags, key) {
    const proxy = await deployment.proxyProcess(flags);
    const client = await proxy.connect();
    await direct('CLIENT', 'PAUSE', 50_000, 'WRITE');
    client.send(...Array(500).fill(['INCR', key]));
    await untilBlocked(deployment, 1);
    proxy.child.kill('SIGTERM');
    await until(() => proxy.logs.some(({ msg }) => msg === 'shutting down'));
    return { proxy, client };
  }

  test('it stops accepting, answers what it has received, and exits 0', async () => {
    const { proxy, client } = await withWritesInFlight(['--shutdown-timeout', '50s'], 'drained');
    await until(() =>
      proxy.connect().then(
        () => false,
        ({ code }) => code === 'ECONNREFUSED',
      ),
    );

    await direct('CLIENT', 'UNPAUSE');
    for (const n of counting(500)) expect(await client.read()).toBe(n);
    await client.closed;
    expect(await proxy.exited).toEqual([0, null]);
  });

  test('at shutdown-timeout it exits 0 with commands unanswered', async () => {
    const { proxy, client } = await withWritesInFlight(['--shutdown-timeout', '200ms'], 'abandoned');
    expect(await proxy.exited).toEqual([0, null]);
    await client.closed;
    expect(client.unread).toBe(0);
  });

  test('idle, subscribed and blocked clients do not hold it up, and no later element is lost', async () => {
    const proxy = await deployment.proxyProcess(['--shutdown-timeout', '10m']);
    const [idle, subscriber, popper] = [await proxy.connect(), await proxy.connect(), await proxy.connect()];
    await Promise.all([idle.call('PING'), subscriber.call('SUBSCRIBE', 'c')]);
    popper.send(['BLPOP', 'jobs', 0]);
    await untilBlocked(deployment, 1);

    proxy.child.kill('SIGTERM');
    expect(await proxy.exited).toEqual([0, null]);
    await direct('RPUSH', 'jobs', 'job');
    expect(await direct('LLEN', 'jobs')).toBe(1);
  });

  test('it ends the wait for a master that Sentinel does not know', async () => {
    const proxy = await deployment.proxyProcess(deployment.flags.with(-1, 'typo'), {
      instead: true,
      ready: false,
    });
    proxy.child.kill('SIGTERM');
    expect(await once(proxy.child, 'exit')).toEqual([0, null]);
  });
});
