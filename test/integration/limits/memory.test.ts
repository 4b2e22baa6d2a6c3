import { expect, test } from 'vitest';
import { failure, names } from '../../support/commands.js';
import { sharedDeployment } from '../../support/fixtures.js';
import { until } from '../../support/poll.js';

const MB = 1024 * 1024;
const SMALL_HEAP = { env: { NODE_OPTIONS: '--max-old-space-size=256' } };

const deployment = sharedDeployment('multi');

/** A command with this many different short arguments, which is too long to be spread into a call. */
function long(name, count) {
  const args = Array.from({ length: count }, (_, i) => `$${String(i).length}\r\n${i}\r\n`);
  return `*${count + 1}\r\n$${name.length}\r\n${name}\r\n${args.join('')}`;
}

const memoryOf = async (client) => Number(/tot-mem=(\d+)/.exec(await client.call('CLIENT', 'INFO'))[1]);

test.each([
  ['max-total-buffer', ['--max-total-buffer', '64mb'], /max-total-buffer|heap/],
  ['the heap', [], /do not fit in Node's heap/],
])('commands whose keys take more memory than %s has end their own clients only', async (_, flags, cause) => {
  const proxy = await deployment.proxyProcess(flags, SMALL_HEAP);
  const other = await proxy.connect();
  for (const name of ['MGET', 'SUNION', 'WATCH', 'SUBSCRIBE']) {
    const client = await proxy.connect();
    client.socket.write(long(name, 1_000_000));
    expect(await client.read()).toEqual(failure(cause));
  }
  const largeClients = await Promise.all(names('', 5).map(() => proxy.connect()));
  const command = long('EXISTS', 150_000);
  for (const largeClient of largeClients) largeClient.socket.write(command);
  const replies = await Promise.all(largeClients.map((largeClient) => largeClient.read()));
  expect(replies).toContain(0);
  for (const reply of replies.filter((it) => it !== 0)) expect(reply).toEqual(failure(cause));
  expect(await other.call('SET', 'k', 'v')).toBe('OK');
});

test('a command with very many values and one key is not taken for one with many keys', async () => {
  const client = await (await deployment.proxyProcess([], SMALL_HEAP)).connect();
  client.socket.write(long('RPUSH', 1_000_001));
  expect(await client.read()).toBe(1_000_000);
  await client.call('UNLINK', '0');
});

test('arguments are counted while their transaction is open, and no longer', async () => {
  const proxy = await deployment.proxy(['--max-total-buffer', '2mb']);
  const client = await proxy.connect();
  const exists = ['EXISTS', ...names('{k}', 100)];
  await client.call('MULTI');
  for (const _ of names('', 200)) await client.pipeline([exists, ['EXEC'], ['MULTI']]);
  await expect(async () => {
    for (const _ of names('', 200)) await client.call(...exists);
  }).rejects.toThrow(/max-total-buffer/);
});

test('watching the same keys again keeps nothing more', async () => {
  const proxy = await deployment.proxyProcess([], { env: { NODE_OPTIONS: '--max-old-space-size=64' } });
  const client = await proxy.connect();
  const watch = ['WATCH', ...names('{w}', 1000)];
  await client.call('SET', '{w}0', 1);
  await client.call(...watch);
  const before = await memoryOf(client);
  for (const _ of names('', 400)) await client.call(...watch);
  expect(await memoryOf(client)).toBe(before);
  expect(before).toBeGreaterThan(300_000);
});

test('max-total-buffer spares a client with CLIENT NO-EVICT on, and closes the next largest', async () => {
  const proxy = await deployment.proxy(['--max-total-buffer', '4mb']);
  const [spared, other] = [await proxy.connect(), await proxy.connect()];
  await spared.pipeline([['CLIENT', 'NO-EVICT', 'on'], ['MULTI'], ['SET', 'a', Buffer.alloc(3 * MB)]]);
  other.send(['MULTI'], ['SET', 'b', Buffer.alloc(2 * MB)]);
  await until(() => other.isClosed);
  expect(await spared.call('EXEC')).toEqual(['OK']);
});
