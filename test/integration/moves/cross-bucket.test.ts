import { describe, expect, test } from 'vitest';
import { commands, names } from '../../support/commands.js';
import { sharedDeployment } from '../../support/fixtures.js';
import { fill, holders, locationOf } from '../../support/moves.js';
import { until } from '../../support/poll.js';

const deployment = sharedDeployment('multi', {
  proxies: 3,
  flags: ['--cross-bucket', 'move', '--cross-bucket-limit', '100kb'],
});

/** Gives each key a location in a bucket of its own. */
const apart = (...keys) => Promise.all(keys.map((key, i) => deployment.place(key, `bucket-${i + 1}`)));

describe('--cross-bucket move', () => {
  test('moves the smaller side, with its whole group, and then runs the command', async () => {
    const { client } = deployment;
    await apart('small', 'large');
    await client.pipeline([
      ['SADD', 'small', 'a'],
      ['SET', 'friend{small}', 'v'],
      ['SADD', 'large', 'a', ...names('m', 500)],
    ]);
    expect(await client.call('SINTER', 'large', 'small')).toEqual(['a']);
    expect(
      await Promise.all(['small', 'friend{small}', 'large'].map((key) => holders(deployment, key))),
    ).toEqual(Array(3).fill(['bucket-2']));
  });

  test('keeps the order of a pipeline around it', async () => {
    await apart('from', 'to');
    const replies = await deployment.client.pipeline(
      commands('SET from v; SET to old; RENAME from to; APPEND to !; MGET from to'),
    );
    expect(replies).toEqual(['OK', 'OK', 'OK', 2, [null, 'v!']]);
  });

  test('lets later commands of the pipeline find a key that it places', async () => {
    for (const i of names('', 6)) {
      await apart(`left${i}`, `right${i}`);
      const replies = await deployment.client.pipeline([
        ['SADD', `left${i}`, 'm'],
        ['SUNIONSTORE', `union${i}`, `left${i}`, `right${i}`],
        ['SMEMBERS', `union${i}`],
        ['DEL', `union${i}`],
      ]);
      expect(replies).toEqual([1, 1, ['m'], 1]);
    }
  });

  test('brings a small key to a group that is too large to count', async () => {
    await fill(deployment, 'bucket-3', names('{crowd}', 3000));
    await fill(deployment, 'bucket-1', ['loner']);
    expect(await deployment.client.call('RENAME', 'loner', '{crowd}new')).toBe('OK');
    expect(await locationOf(deployment, 'loner')).toBe('bucket-3');
  });

  test('serves scripts and transactions over three buckets', async () => {
    const { client } = deployment;
    for (const way of ['script', 'whole', 'stepwise']) {
      const keys = names(way, 3);
      await apart(...keys);
      await client.call('MSET', ...keys.flatMap((key) => [key, 1]));
      const queued = [['MULTI'], ...keys.map((key) => ['INCR', key])];
      if (way === 'script')
        client.send([
          'EVAL',
          "local r = {} for i = 1, 3 do r[i] = redis.call('INCR', KEYS[i]) end return r",
          3,
          ...keys,
        ]);
      else if (way === 'whole') client.send(...queued, ['EXEC']);
      if (way === 'whole') for (const _ of queued) await client.read();
      if (way === 'stepwise') for (const command of queued) await client.call(...command);
      expect(way === 'stepwise' ? await client.call('EXEC') : await client.read()).toEqual([2, 2, 2]);
    }
  });

  test('brings the other keys to a watched one, so that the transaction does not abort', async () => {
    const { client } = deployment;
    await apart('guard', 'bulk');
    await client.call('MSET', 'guard', 1, 'bulk', 'x'.repeat(5000));
    const replies = await client.pipeline([['WATCH', 'guard'], ['MULTI'], ['STRLEN', 'bulk'], ['EXEC']]);
    expect(replies.at(-1)).toEqual([5000]);
    expect(await locationOf(deployment, 'bulk')).toBe('bucket-1');
  });

  test('lets a client block on lists from several buckets', async () => {
    const { proxies, client } = deployment;
    await apart('high', 'low');
    const worker = await proxies[1].connect();
    worker.send(['BRPOP', 'high', 'low', 0]);
    await until(
      async () => (await locationOf(deployment, 'high')) === (await locationOf(deployment, 'low')),
      { what: 'the lists to meet' },
    );
    await client.call('LPUSH', 'low', 'job');
    expect(await worker.read()).toEqual(['low', 'job']);
  });

  test('leaves commands that can be split as they are', async () => {
    await apart('one', 'two');
    await deployment.client.pipeline(commands('MSET one 1 two 2; MGET one two; DEL one two'));
    expect(await locationOf(deployment, 'two')).toBe('bucket-2');
  });

  test('moves nothing when both sides are over the limit', async () => {
    const { client } = deployment;
    await fill(deployment, 'bucket-1', ['heavy'], 'x'.repeat(200_000));
    await fill(deployment, 'bucket-2', ['heavier'], 'x'.repeat(300_000));
    await expect(client.call('RENAME', 'heavy', 'heavier')).rejects.toThrow(
      /^CROSSSLOT .*'heavy' is in 'bucket-1'.*cross-bucket-limit/,
    );
    expect(await holders(deployment, 'heavy')).toEqual(['bucket-1']);
  });

  test('neither deadlocks nor loses anything when proxies pull the same keys in opposite directions', async () => {
    const { proxies, client } = deployment;
    const accounts = names('account', 30);
    for (const [b, bucket] of deployment.buckets.entries())
      await fill(
        deployment,
        bucket,
        accounts.filter((_, i) => i % 3 === b),
        '100',
      );
    const expected = accounts.map(() => 100);

    await Promise.all(
      proxies.map(async (proxy, p) => {
        const own = await proxy.connect();
        for (let turn = 0; turn < 40; turn++) {
          const pair = [turn % 30, (7 * turn + 1 + 3 * (p >> 1)) % 30];
          const [from, to] = p % 2 ? pair.reverse() : pair;
          const replies = await own.pipeline([
            ['MULTI'],
            ['DECR', accounts[from]],
            ['INCR', accounts[to]],
            ['EXEC'],
          ]);
          expect(replies.at(-1)).toEqual([expect.any(Number), expect.any(Number)]);
          expected[from]--;
          expected[to]++;
        }
      }),
    );
    expect((await client.call('MGET', ...accounts)).map(Number)).toEqual(expected);
    expect((await client.call('KEYS', 'account*')).sort()).toEqual(accounts.toSorted());
  });
});
