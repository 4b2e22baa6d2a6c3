import { describe, expect, test } from 'vitest';
import {
  FAILOVERS,
  LONG_FAILOVER_WAIT,
  logged,
  MANUAL_FAILOVER,
  replicated,
  stallThroughFailover,
} from '../../support/failover.js';
import { deploy } from '../../support/fixtures.js';
import { until } from '../../support/poll.js';

const buckets = ['bucket-1', 'bucket-2'];

describe('the locator', () => {
  test('while it is down cached keys work, and others get an error that names it', async () => {
    const deployment = await deploy('multi', { buckets });
    const proxy = await deployment.proxy(['--failover-wait', '2s']);
    const client = await proxy.connect();
    await client.call('SET', 'cached', '1');

    await (await deployment.master('locator')).kill();
    expect(await client.call('INCR', 'cached')).toBe(2);
    for (const command of [
      ['SET', 'new', '1'],
      ['GET', 'new'],
    ]) {
      await expect(client.call(...command)).rejects.toThrow(/^MASTERDOWN 'locator' has no master/);
    }
    expect(await (await proxy.connect()).call('INCR', 'cached')).toBe(3);
  });

  test.for(Object.keys(FAILOVERS))('%s under a stream of new keys orphans none', async (name) => {
    const deployment = await deploy('multi', { replicas: 1, buckets });
    const keys = [];
    let running = true;
    const streams = ['a', 'b'].map(async (prefix) => {
      const client = await (await deployment.proxy(LONG_FAILOVER_WAIT)).connect();
      for (let round = 0; running; round++) {
        const batch = Array.from({ length: 10 }, (_, i) => `${prefix}:${round}:${i}`);
        expect(await client.pipeline(batch.map((key) => ['INCR', key]))).toEqual(batch.map(() => 1));
        keys.push(...batch);
      }
    });
    const ended = Promise.all(streams);
    const more = (goal = keys.length + 200) => Promise.race([ended, until(() => keys.length >= goal)]);

    await more();
    await FAILOVERS[name](deployment, 'locator');
    await more();
    running = false;
    await ended;

    const cold = await (await deployment.proxy()).connect();
    expect(await cold.call('MGET', ...keys)).toEqual(keys.map(() => '1'));
    expect(await cold.call('DBSIZE')).toBe(keys.length);
  });

  test('no write relies on a location before the replica has it', async () => {
    const deployment = await deploy('multi', { ...MANUAL_FAILOVER, buckets: ['bucket-1'] });
    const [writer, otherWriter] = [
      await (await deployment.proxy(LONG_FAILOVER_WAIT)).connect(),
      await (await deployment.proxy(LONG_FAILOVER_WAIT)).connect(),
    ];
    const [master, replica] = deployment.nodes('locator');
    await replicated(deployment, 'locator');
    const waits = async () => Number(/\d+/.exec((await master.info('commandstats')).cmdstat_wait)?.[0] ?? 0);

    await replica.call('CLIENT', 'PAUSE', 30_000, 'WRITE');
    writer.send(['INCR', 'key']);
    await until(() => master.call('GET', 'loc:key'));
    otherWriter.send(['INCR', 'key']);
    const before = await waits();
    await until(async () => (await waits()) >= before + 4);
    expect(await deployment.direct('bucket-1', 'DBSIZE')).toBe(0);

    await replica.call('CLIENT', 'UNPAUSE');
    expect([await writer.read(), await otherWriter.read()].sort()).toEqual([1, 2]);
    expect(await replica.call('GET', 'loc:key')).toBe('bucket-1');
  });

  test('with its replica down new keys are placed, and the log warns', async () => {
    const deployment = await deploy('multi', { ...MANUAL_FAILOVER, buckets: ['bucket-1'] });
    const proxy = await deployment.proxy();
    await deployment.nodes('locator')[1].kill();

    expect(await (await proxy.connect()).call('INCR', 'key')).toBe(1);
    await logged(proxy, 'no replica is up: new locations are stored on the master alone');
  });
});

test('a proxy that stalls through a failover of the locator leaves no location on the old master alone', async () => {
  const deployment = await deploy('multi', { ...MANUAL_FAILOVER, buckets: ['bucket-1'] });
  const client = await (await deployment.proxy()).connect();
  await client.call('INCR', 'earlier');

  await stallThroughFailover(deployment, 'locator', () => client.send(['INCR', 'key']));
  expect(await client.read()).toBe(1);
  expect(await deployment.nodes('locator')[1].call('GET', 'loc:key')).toBe('bucket-1');
});
