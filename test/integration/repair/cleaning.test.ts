import { expect } from 'vitest';
import { names } from '../../support/commands.js';
import { test } from '../../support/fixtures.js';
import { read, write, writeUnlocated } from '../../support/locator.js';
import { locationOf } from '../../support/moves.js';
import { until } from '../../support/poll.js';

// These tests wait for the timers of the background work, so they run concurrently. None has replicas, which could fall
// behind for lack of CPU.
const TIMEOUT_MS = 150_000;
const gone = (deployment, shardKeys) =>
  until(
    async () =>
      (await deployment.direct('locator', 'EXISTS', ...shardKeys.map((name) => `loc:${name}`))) === 0,
    { timeout: 120_000, what: 'the locations to go' },
  );

test.concurrent(
  'locations go within two minutes of their keys, but no sooner than 30 s, and only where that disturbs nobody',
  async ({ deployment, proxies, client }) => {
    const [blocked, watching] = [await proxies[1].connect(), await proxies[2].connect()];
    const counting = "return redis.call('INCR', KEYS[1] .. ':' .. redis.call('TIME')[1] % 1)";
    const placedAt = performance.now();
    await write(client, ['kept', 'a{half}', 'b{half}', 'a{whole}', 'bull:q:1', 'watched']);
    await client.pipeline([
      ...names('brief', 300).map((key) => ['SET', key, 1, 'PX', 200]),
      ['DEL', 'a{half}', 'a{whole}', 'bull:q:1', 'watched'],
      ['EVAL', counting, 1, 'count:a'],
      ['SELECT', 3],
      ['SET', 'elsewhere', 1],
    ]);
    blocked.send(['BLPOP', 'queue', 0]);
    await watching.call('WATCH', 'watched');
    const queueHome = await until(() => locationOf(deployment, 'queue'));

    await until(async () => (await locationOf(deployment, 'brief0')) === null, { timeout: 120_000 });
    expect(performance.now() - placedAt).toBeGreaterThan(30_000);
    await gone(deployment, [...names('brief', 300), 'whole', 'bull:']);
    for (const shardKey of ['kept', 'half', 'elsewhere', 'count:a', 'watched'])
      expect(await locationOf(deployment, shardKey)).not.toBe(null);
    expect(await locationOf(deployment, 'queue')).toBe(queueHome);
    expect((await watching.pipeline([['MULTI'], ['SET', 'watched', 1], ['EXEC']])).at(-1)).toEqual(['OK']);

    // The first proxy had these locations cached.
    await write(await proxies[1].connect(), names('brief', 300));
    await client.call('SELECT', 0);
    expect(await read(client, names('brief', 300))).toEqual(names('brief', 300));
    await client.call('RPUSH', 'queue', 'job');
    expect(await blocked.read()).toEqual(['queue', 'job']);
    expect(proxies.flatMap(({ logs }) => logs.filter(({ cause }) => cause !== undefined))).toEqual([]);
  },
  TIMEOUT_MS,
);

test.concurrent(
  'no location goes while a proxy with --cross-bucket error is running, and a sample finds keys that bypassed the proxies',
  async ({ deployment, client }) => {
    await deployment.proxy(['--cross-bucket', 'error']);
    await client.call('SET', 'brief', 1, 'PX', 1);
    await writeUnlocated(deployment, 'bucket-2', names('bypassed', 3000));
    await until(async () => (await client.call('EXISTS', ...names('bypassed', 3000))) === 3000, {
      timeout: 30_000,
    });

    // A second deployment on the same servers shows when the first would have been cleaned.
    await deployment.topology.addBucket('other');
    const flags = [
      '--listen-addr',
      '127.0.0.1:0',
      '--mode',
      'multi',
      '--locator-set-name',
      'others',
      '--locator-prefix',
      'loc2:',
    ];
    await deployment.direct('locator', 'SET', 'loc2:brief', 'other');
    await deployment.proxy([...flags, ...deployment.sentinelFlags, '--bucket-name', 'other'], {
      instead: true,
    });
    await until(async () => (await deployment.direct('locator', 'EXISTS', 'loc2:brief')) === 0, {
      timeout: 120_000,
    });
    expect(await locationOf(deployment, 'brief')).not.toBe(null);
  },
  TIMEOUT_MS,
);
