import { expect } from 'vitest';
import { test } from '../../support/fixtures.js';
import { fill, locationOf } from '../../support/moves.js';
import { until } from '../../support/poll.js';

test('commands on all keys name a bucket that Sentinel has dropped, until the operator removes it', async ({
  deployment,
  client,
}) => {
  await fill(deployment, 'bucket-1', ['kept']);
  await fill(deployment, 'bucket-3', ['lost']);
  expect(await client.call('GET', 'lost')).toBe('0');
  expect((await deployment.cli('bucket', 'remove', 'bucket-3')).stderr).toContain('Sentinel still monitors');

  await deployment.sentinels[0].call('SENTINEL', 'REMOVE', 'bucket-3');
  const message = /Sentinel does not know 'bucket-3'.*"keyferry bucket remove bucket-3"/;
  await until(async () => message.test((await client.pipeline([['DBSIZE']]))[0].message));
  const late = await (await deployment.proxyProcess()).connect();
  for (const command of [
    ['FLUSHALL'],
    ['FLUSHDB'],
    ['KEYS', '*'],
    ['SCAN', 0],
    ['RANDOMKEY'],
    ['SWAPDB', 0, 1],
  ])
    for (const each of [client, late]) await expect(each.call(...command)).rejects.toThrow(message);
  const inTransaction = await client.pipeline([['MULTI'], ['FLUSHALL'], ['EXEC']]);
  expect(inTransaction.map((reply) => reply.message).join()).toMatch(message);
  expect(await client.call('GET', 'kept')).toBe('0');
  await client.call('SCRIPT', 'LOAD', 'return 1');

  const dry = await deployment.cli('bucket', 'remove', 'bucket-3', '--dry-run', '--json');
  expect([dry.json.locations, await locationOf(deployment, 'lost')]).toEqual([1, 'bucket-3']);
  expect((await deployment.cli('bucket', 'remove', 'bucket-3')).stdout).toContain('1 location');
  expect(await client.pipeline([['DBSIZE'], ['GET', 'lost'], ['SET', 'lost', 1]])).toEqual([1, null, 'OK']);
});
