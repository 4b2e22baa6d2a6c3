import { expect, test } from 'vitest';
import { moveKey } from '../../../src/admin/keys.js';
import { commands, range } from '../../support/commands.js';
import { BUCKETS } from '../../support/deployment.js';
import { sharedDeployment } from '../../support/fixtures.js';
import { spreadKeys } from '../../support/locator.js';
import { operate } from '../../support/moves.js';
import { callsOf } from '../../support/server-state.js';

const deployment = sharedDeployment('multi', { proxyPerTest: true });
const sorted = ([cursor, keys]) => [cursor, keys.toSorted()];

async function oneKeyInEach(protocol = 2) {
  await spreadKeys(deployment, 'a', 'b', 'c');
  const client = await deployment.newClient(protocol);
  await client.call('MSET', 'a', 1, 'b', 2, 'c', 3);
  return client;
}

test.each([2, 3])('SCAN 0 gives the few keys of all buckets at once in RESP%i', async (protocol) => {
  const client = await oneKeyInEach(protocol);
  expect(sorted(await client.call('SCAN', 0))).toEqual(['0', ['a', 'b', 'c']]);
  expect(await client.call('SCAN', 0, 'MATCH', 'c', 'TYPE', 'string')).toEqual(['0', ['c']]);
  expect(await client.call('SCAN', 0, 'MATCH', 'count')).toEqual(['0', []]);
});

test('SCAN stops when COUNT is used, and its cursor leads to the rest', async () => {
  const client = await oneKeyInEach();
  const [cursor, keys] = await client.call('SCAN', 0, 'COUNT', 100, 'COUNT', 2);
  expect(keys).toHaveLength(2);
  const [end, rest] = await client.call('SCAN', cursor);
  expect([end, [...keys, ...rest].sort()]).toEqual(['0', ['a', 'b', 'c']]);
});

test('a SCAN that matches nothing asks each bucket once at most', async () => {
  const client = await oneKeyInEach();
  await deployment.direct('bucket-2', 'MSET', ...range(1000).flatMap((i) => [`many${i}`, 1]));
  const [cursor, keys] = await client.call('SCAN', 0, 'MATCH', 'none');
  expect([cursor === '0', keys]).toEqual([false, []]);
  expect(await Promise.all(BUCKETS.map((name) => callsOf(deployment, 'scan', [name])))).toEqual([1, 1, 0]);
});

test('a key that moves behind the cursor is found in another pass', async () => {
  const client = await oneKeyInEach();
  let [cursor, keys] = await client.call('SCAN', 0, 'COUNT', 2);
  await operate(deployment, (connected) => moveKey(connected, Buffer.from('c'), 'bucket-1', {}));
  while (cursor !== '0') {
    const [next, more] = await client.call('SCAN', cursor);
    [cursor, keys] = [next, [...keys, ...more]];
  }
  expect(new Set(keys)).toEqual(new Set(['a', 'b', 'c']));
});

test.each(['a', 'b', 'c'])('SCAN runs in its place in a transaction that deletes %s', async (key) => {
  const client = await oneKeyInEach();
  const replies = await client.pipeline(commands(`MULTI; SCAN 0; DEL ${key}; SCAN 0; EXEC`));
  const [before, , after] = replies.at(-1);
  expect(sorted(before)).toEqual(['0', ['a', 'b', 'c']]);
  expect(sorted(after)).toEqual(['0', ['a', 'b', 'c'].filter((other) => other !== key)]);
});
