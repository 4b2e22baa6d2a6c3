import { expect, test } from 'vitest';
import { sharedDeployment } from '../../support/fixtures.js';
import { until } from '../../support/poll.js';

const deployment = sharedDeployment('multi');

const keysOf = (prefix, count) => Array.from({ length: count }, (_, i) => `${prefix}${i}`);
/** Does not ask Sentinel for the master, because the lookups would go on while Sentinel stalls. */
const isPlaced = async (key) => (await deployment.node('locator').call('EXISTS', `loc:${key}`)) === 1;

test("other clients' lookups go between those of a very large command, and its own client's follow them", async () => {
  const proxy = await deployment.proxy();
  const [large, other] = [await proxy.connect(), await proxy.connect()];
  const keys = keysOf('turn', 60_000);
  const last = keys.at(-1);
  const replies = large.pipeline([
    ['MSET', ...keys.flatMap((key) => [key, key])],
    ['GET', last],
    ['RENAME', last, 'renamed'],
    ['MGET', ...keys.slice(-5000)],
  ]);

  await until(() => isPlaced(keys[0]));
  expect(await other.call('GET', 'uncached')).toBeNull();
  expect(await isPlaced(last)).toBe(false);
  expect(await replies).toEqual(['OK', last, 'OK', [...keys.slice(-5000, -1), null]]);
});

test('a very large command finds the keys that move while it is looked up', async () => {
  const [proxy, mover] = [await deployment.proxy(), await deployment.proxy()];
  const [large, other] = [await proxy.connect(), await mover.connect()];
  const keys = keysOf('moving', 200);
  await other.pipeline(keys.map((key) => ['SADD', key, 'v']));

  let isOver = false;
  const moves = (async () => {
    for (let i = 0; !isOver; i++) await other.call('SUNION', keys[i % 200], keys[(i * 7 + 3) % 200]);
  })();
  const found = await large.pipeline([['EXISTS', ...keys, ...keysOf('missing', 40_000)]]);
  isOver = true;
  await moves;
  expect(found).toEqual([200]);
});

test('the keys of a very large command that needs them together are placed together', async () => {
  const client = await (await deployment.proxy()).connect();
  const keys = keysOf('together', 6000);
  await deployment.place(keys[4321], 'bucket-2');
  expect(await client.call('MSETNX', ...keys.flatMap((key) => [key, 1]))).toBe(1);
  expect(await deployment.direct('bucket-2', 'EXISTS', ...keys)).toBe(keys.length);
});
