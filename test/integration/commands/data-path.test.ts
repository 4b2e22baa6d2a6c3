import { expect, test } from 'vitest';
import { range } from '../../support/commands.js';
import { sharedDeployment } from '../../support/fixtures.js';
import { encode } from '../../support/resp.js';

const deployment = sharedDeployment('multi', { proxyPerTest: true });

/** Each value is different all the way through, so that a piece of another would show. */
const valueFor = (name, size) => `${name}|`.repeat(size).slice(0, size);

test('large values of many clients never mix, although their memory is used again', async () => {
  const sizes = [10, 20_000, 65_500, 70_000, 131_072, 300_000, 1_100_000];
  const clients = await Promise.all(range(6).map(() => deployment.newClient()));
  await Promise.all(
    clients.map(async (client, c) => {
      for (const round of range(4)) {
        const values = sizes.map((size, i) => valueFor(`${c}.${round}.${i}`, size + c));
        const replies = await client.pipeline([
          ...values.flatMap((value, i) => [
            ['SET', `${c}:${i}`, value, 'EX', 100],
            ['GET', `${c}:${i}`],
          ]),
          ['MGET', ...values.map((_, i) => `${c}:${i}`)],
        ]);
        const read = [...values.map((_, i) => replies[2 * i + 1]), ...replies.at(-1)];
        expect(read.map((value, i) => value === values[i % values.length])).toEqual(read.map(() => true));
      }
    }),
  );
});

test("a pipeline's first reply does not wait for a later one from a bucket that is stuck", async () => {
  await Promise.all([deployment.place('quick', 'bucket-1'), deployment.place('slow', 'bucket-2')]);
  const client = await deployment.newClient();
  await client.call('MSET', 'quick', 1, 'slow', 2);
  const stuck = await deployment.master('bucket-2');
  await stuck.freeze();
  try {
    client.send(['GET', 'quick'], ['GET', 'slow']);
    expect(await client.read(5000)).toBe('1');
  } finally {
    await stuck.thaw();
  }
  expect(await client.read()).toBe('2');
});

test('replies that wait for their turn stay intact while the memory of others is used again', async () => {
  await Promise.all([deployment.place('quick', 'bucket-1'), deployment.place('slow', 'bucket-2')]);
  const [client, other] = [await deployment.newClient(), await deployment.newClient()];
  const sizes = [10, 3000, 9000, 20_000, 100_000];
  const keys = sizes.map((size) => `${size}{quick}`);
  const values = sizes.map((size) => valueFor(size, size));
  await client.call(
    'MSET',
    'slow',
    1,
    'noise{quick}',
    'n'.repeat(5000),
    ...keys.flatMap((key, i) => [key, values[i]]),
  );

  const stuck = await deployment.master('bucket-2');
  await stuck.freeze();
  const replies = client.pipeline([
    ['GET', 'slow'],
    ...keys.map((key) => ['GET', key]),
    ['MGET', ...keys, 'slow'],
  ]);
  try {
    for (const _ of range(10)) await other.pipeline(range(30).map(() => ['GET', 'noise{quick}']));
  } finally {
    await stuck.thaw();
  }
  expect(JSON.stringify(await replies) === JSON.stringify(['1', ...values, [...values, '1']])).toBe(true);
});

test('large arguments arrive whole in every kind of command', async () => {
  const [a, b] = [valueFor('a', 700_000), valueFor('b', 300_000)];
  const replies = await (await deployment.newClient()).pipeline([
    ['HSET', 'hash', 'a', a, 'b', b],
    ['MSET', 'x', a, 'y', b],
    ['MULTI'],
    ['APPEND', 'y', a],
    ['EXEC'],
    ['SET', b, a],
    ['HMGET', 'hash', 'a', 'b'],
    ['MGET', 'x', 'y', b],
    ['EVAL', 'return ARGV[1]', 1, 'x', b],
  ]);
  expect(JSON.stringify(replies.slice(6)) === JSON.stringify([[a, b], [a, b + a, a], b])).toBe(true);
});

test('clients that stop in the middle of a large value hold up no other', async () => {
  const value = valueFor('v', 3_000_000);
  const clients = await Promise.all(range(8).map(() => deployment.newClient()));
  await Promise.all(clients.map((client) => client.call('PING')));
  const requests = clients.map((_, i) => encode(['APPEND', `k${i}`, value]));
  for (const [i, client] of clients.entries()) client.socket.write(requests[i].subarray(0, 100_000));

  for (const [i, client] of [...clients.entries()].reverse()) {
    client.socket.write(requests[i].subarray(100_000));
    expect(await client.read()).toBe(value.length);
  }
});

test('a large reply that comes behind a refusal is delivered', async () => {
  const client = await deployment.newClient();
  const value = valueFor('v', 300_000);
  await client.call('SET', 'k', value);
  const refusal = `return redis.error_reply("READONLY You can't write against a read only replica.")`;
  const [, taken] = await client.pipeline([
    ['EVAL', refusal, 1, 'k'],
    ['GETDEL', 'k'],
  ]);
  expect(taken === value).toBe(true);
});
