import { describe, expect } from 'vitest';
import { drain } from '../../../src/admin/buckets.js';
import { names } from '../../support/commands.js';
import { test } from '../../support/fixtures.js';
import { countAcrossProxies } from '../../support/load.js';
import { fill, holders, locationOf, operate, sizes } from '../../support/moves.js';
import { until } from '../../support/poll.js';
import { callsOf } from '../../support/server-state.js';

const spread = (loads) =>
  (Math.max(...loads) - Math.min(...loads)) / (loads.reduce((a, b) => a + b) / loads.length);

describe('the commands for one key, and status', () => {
  test('say where a key is, move it, and name what is wrong', async ({ deployment, proxies }) => {
    await fill(deployment, 'bucket-1', ['a{é}', 'b{é}']);
    const located = await deployment.cli('locate', 'a{\\xc3\\xa9}', '--json');
    expect(located.json).toMatchObject({ ok: true, shardKey: 'é', bucket: 'bucket-1', databases: [0] });
    expect((await deployment.cli('move', 'é', 'bucket-2', '--dry-run', '--json')).json).toMatchObject({
      dryRun: true,
      keys: 2,
    });
    expect(await locationOf(deployment, 'é')).toBe('bucket-1');
    expect(await deployment.cli('move', 'b{é}', 'bucket-2')).toMatchObject({
      status: 0,
      stdout: expect.stringMatching(/from bucket-1 to bucket-2: 2 keys/),
    });

    const { json } = await deployment.cli('status', '--json');
    expect(json.buckets.map(({ name, state, keys }) => [name, state, keys])).toEqual([
      ['bucket-1', 'open', 0],
      ['bucket-2', 'open', 2],
      ['bucket-3', 'open', 0],
    ]);
    expect(json.proxies.map(({ address }) => address).sort()).toEqual(
      proxies.map(({ address }) => `127.0.0.1:${address.port}`).sort(),
    );
    expect(json.moves).toMatchObject({
      job: null,
      batch: null,
      recent: [{ from: 'bucket-1', to: 'bucket-2', shardKeys: 1 }],
    });
    expect((await deployment.cli('status')).stdout).toMatch(
      /^bucket-2 +open +127\.0\.0\.1:\d+ +none +2 +[\d.]+ [kM]B$/m,
    );
    expect(
      (await deployment.cli('status', '--single-bucket', 'bucket-2', '--json')).json.buckets,
    ).toMatchObject([{ keys: 2 }]);

    const failures = [
      [['locate', 'nobody'], /no such location/],
      [['move', 'nobody', 'bucket-1'], /'nobody' has no location/],
      [['move', 'é', 'bucket-9'], /no Sentinel monitors 'bucket-9'/],
      [['bucket', 'add', 'locator'], /is the locator/],
      [['bucket'], /say "add NAME", "drain NAME" or "remove NAME"/],
      [['gc', '--shard-key-rule', 'suffix'], /proxies use the shard-key rule "cluster \{\}"/],
      [['gc', '--mode', 'single'], /for --mode multi/],
      [['gc', '--rate', '0'], /--rate/],
      [['status', '--locator-master-name', 'other'], /unknown master name/],
    ];
    for (const [args, message] of failures) {
      expect(await deployment.cli(...args)).toMatchObject({
        status: 1,
        stderr: expect.stringMatching(message),
      });
    }
  });
});

describe('bucket drain', () => {
  test('empties a bucket under load, and a restarted proxy does not open it again', async ({
    deployment,
    proxies,
    client,
  }) => {
    const keys = [...names('k', 1500), ...names('', 500).map((i) => `t${i}{group${i % 50}}`)];
    await fill(deployment, 'bucket-1', keys);
    await deployment.place('gone', 'bucket-1');
    expect((await deployment.cli('bucket', 'drain', 'bucket-1', '--dry-run', '--json')).json).toMatchObject({
      keys: 2000,
    });
    expect(await deployment.direct('locator', 'SISMEMBER', 'members', 'bucket-1')).toBe(1);

    const load = await countAcrossProxies(proxies, keys);
    expect((await deployment.cli('bucket', 'drain', 'bucket-1', '--json')).json).toMatchObject({
      ok: true,
      keys: 2000,
      shardKeys: 1551,
    });
    expect(await load.stop()).toEqual([]);
    const [left, ...others] = await sizes(deployment);
    expect([left, others[0] + others[1]]).toEqual([0, 2000]);
    expect(spread(others)).toBeLessThan(0.3);

    const restarted = await (await deployment.proxy()).connect();
    await restarted.pipeline(['gone', ...names('new', 100)].map((key) => ['SET', key, 'v']));
    expect(await deployment.direct('bucket-1', 'DBSIZE')).toBe(0);
    expect((await deployment.cli('move', 'k1', 'bucket-1')).stderr).toMatch(/is not open/);

    // The drained bucket is no longer needed for anything.
    await (await deployment.master('bucket-1')).kill();
    expect(await client.call('DBSIZE')).toBe(2101);
    expect((await deployment.cli('status')).status).toBe(0);
  });

  test('keeps groups whole when their names do not fit in one index', async ({ deployment, client }) => {
    const keys = names('', 600).map((i) => `${i}{group${i % 120}}`);
    await fill(deployment, 'bucket-2', keys);
    expect(
      await operate(deployment, (connected) => drain(connected, 'bucket-2', { indexSize: 50 })),
    ).toMatchObject({
      keys: 600,
      shardKeys: 120,
    });
    expect(await client.call('EXISTS', ...keys)).toBe(600);
  });

  test('fails, and deletes nothing, while keys with no location are left or there is nowhere to go', async ({
    deployment,
  }) => {
    await deployment.direct('bucket-3', 'SET', 'orphan', 'v');
    expect(await deployment.cli('bucket', 'drain', 'bucket-3')).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(/1 are left.*keyferry adopt/),
    });
    expect((await deployment.cli('adopt')).status).toBe(0);
    expect((await deployment.cli('bucket', 'drain', 'bucket-3')).status).toBe(0);
    expect((await deployment.cli('bucket', 'drain', 'bucket-2')).status).toBe(0);
    expect((await deployment.cli('bucket', 'drain', 'bucket-1')).stderr).toMatch(/no other bucket is open/);
    expect(await holders(deployment, 'orphan')).toEqual(['bucket-1']);

    await deployment.direct('bucket-2', 'SET', 'other work{orphan}', 'v');
    expect((await deployment.cli('adopt', '--bucket-name', deployment.buckets.join(','))).status).toBe(0);
    expect(await holders(deployment, 'other work{orphan}')).toEqual(['bucket-2']);

    expect((await deployment.cli('bucket', 'add', 'bucket-3', '--json')).json).toMatchObject({ added: true });
    expect((await deployment.cli('move', 'orphan', 'bucket-3')).status).toBe(0);
  });
});

describe('rebalance', () => {
  test('gives a new bucket its share under load, and moves no more than that', async ({
    deployment,
    proxies,
  }) => {
    const keys = names('k', 3000);
    for (const [i, bucket] of deployment.buckets.entries())
      await fill(deployment, bucket, keys.slice(1000 * i, 1000 * i + 1000));
    await deployment.topology.addBucket('bucket-4');
    expect((await deployment.cli('bucket', 'add', 'bucket-4')).status).toBe(0);
    const planned = (await deployment.cli('rebalance', '--dry-run', '--json')).json;
    expect(await deployment.direct('bucket-4', 'DBSIZE')).toBe(0);

    const load = await countAcrossProxies(proxies, keys);
    const { json } = await deployment.cli('rebalance', '--json');
    expect(await load.stop()).toEqual([]);
    const after = await sizes(deployment, [...deployment.buckets, 'bucket-4']);
    expect(spread(after)).toBeLessThanOrEqual(0.05);
    expect(Object.values(json.after)).toEqual(after);
    expect(json.keys).toBe(after[3]);
    expect(json.keys).toBeLessThanOrEqual(750);
    expect(planned.after).toEqual(json.after);
    expect((await deployment.cli('rebalance', '--json')).json.keys).toBe(0);
  });

  test('evens out memory, and says so when one group is too large for that', async ({ deployment }) => {
    await fill(deployment, 'bucket-1', names('large', 300), 'x'.repeat(10_000));
    await fill(deployment, 'bucket-2', names('small', 300));
    await fill(deployment, 'bucket-3', names('tiny', 300));
    const { json } = await deployment.cli('rebalance', '--by', 'memory', '--json');
    expect(spread(Object.values(json.after))).toBeLessThanOrEqual(0.05);
    expect((await deployment.direct('bucket-1', 'KEYS', 'large*')).length).toBeLessThan(110);

    await fill(deployment, 'bucket-1', names('{whale}', 5000));
    expect(await deployment.cli('rebalance')).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(/still differ by.*cannot be parted/),
    });
    expect(await locationOf(deployment, 'whale')).toBe('bucket-1');
  });
});

describe('adopt', () => {
  test('takes over servers that something else has sharded, and deletes nothing until told which copy wins', async ({
    deployment,
    client,
  }) => {
    const keys = names('k', 300);
    for (const [i, bucket] of deployment.buckets.entries()) {
      await deployment.direct(
        bucket,
        'MSET',
        ...keys.filter((_, k) => k % 3 === i).flatMap((key) => [key, key]),
        `part${i}{whole}`,
        i,
      );
    }
    await deployment.direct('bucket-1', 'SET', 'twice', 'one');
    await deployment.direct('bucket-3', 'SET', 'twice', 'three', 'EX', 1000);
    await deployment.direct('bucket-2', 'EVAL', "redis.call('SELECT', 4) redis.call('SET', 'deep', 'v')", 0);
    const conflicts = [{ key: 'twice', db: 0, located: 'bucket-1', other: 'bucket-3' }];

    expect((await deployment.cli('adopt', '--dry-run', '--json')).json).toMatchObject({
      ok: false,
      conflicts,
    });
    expect(await deployment.direct('locator', 'KEYS', 'loc:*')).toEqual([]);
    expect(await deployment.cli('adopt', '--json')).toMatchObject({
      status: 1,
      json: { adopted: 303, joined: 2, unresolved: 1, conflicts },
    });
    expect(await client.call('MGET', ...keys, ...names('part', 3).map((name) => `${name}{whole}`))).toEqual([
      ...keys,
      '0',
      '1',
      '2',
    ]);
    expect(await locationOf(deployment, 'deep')).toBe('bucket-2');
    expect(await holders(deployment, 'twice')).toEqual(['bucket-1', 'bucket-3']);

    expect(await deployment.cli('adopt', '--prefer', 'bucket-3', '--json')).toMatchObject({
      status: 0,
      json: { adopted: 0, resolved: 1 },
    });
    expect(await client.call('GET', 'twice')).toBe('three');
    expect(await client.call('TTL', 'twice')).toBeGreaterThan(900);
    expect(await holders(deployment, 'twice')).toEqual(['bucket-1']);
  });

  test('rebuilds a locator that has lost everything', async ({ deployment, client }) => {
    const keys = names('k', 200);
    await client.pipeline(keys.map((key) => ['SET', key, key]));
    await deployment.clear();
    await deployment.direct('locator', 'FLUSHALL');
    expect((await deployment.cli('adopt')).stderr).toMatch(/name each with --bucket-name/);
    expect(
      (await deployment.cli('adopt', '--bucket-name', deployment.buckets.join(','), '--json')).json,
    ).toMatchObject({ ok: true, adopted: 200 });
    expect(await (await (await deployment.proxy()).connect()).call('MGET', ...keys)).toEqual(keys);
  });
});

describe('gc', () => {
  test('removes the locations of deleted and expired keys only, also from a locator that is full', async ({
    deployment,
    client,
  }) => {
    await client.pipeline([
      ...['kept', 'deleted', 'a{half}', 'b{half}'].map((key) => ['SET', key, 'v']),
      ['SET', 'expired', 'v', 'PX', 1],
      ['DEL', 'deleted', 'a{half}'],
      ['SELECT', 3],
      ['SET', 'elsewhere', 'v'],
      ['SELECT', 0],
    ]);
    await until(async () => (await client.call('EXISTS', 'expired')) === 0, { what: 'the key to expire' });
    await deployment.direct('locator', 'CONFIG', 'SET', 'maxmemory', 1);
    expect((await deployment.cli('gc', '--dry-run', '--json')).json).toMatchObject({
      examined: 5,
      removed: 2,
    });
    expect((await deployment.cli('gc', '--json')).json).toMatchObject({ examined: 5, removed: 2 });
    expect((await deployment.direct('locator', 'KEYS', 'loc:*')).sort()).toEqual([
      'loc:elsewhere',
      'loc:half',
      'loc:kept',
    ]);
  });
});

describe('--placement least-memory', () => {
  test('sends most new keys to the buckets with free memory, and not all to one', async ({ deployment }) => {
    await deployment.direct('bucket-1', 'SETRANGE', 'ballast', 30_000_000, 'x');
    await deployment.clear();
    const client = await (await deployment.proxy(['--placement', 'least-memory'])).connect();
    // A proxy on a busy machine starts without its first sample, and asks again only once that has come.
    for (const bucket of deployment.buckets) {
      const asked = await callsOf(deployment, 'info', [bucket]);
      let own = 0;
      await until(async () => (await callsOf(deployment, 'info', [bucket])) - ++own >= asked + 2);
    }
    await client.pipeline(names('k', 1000).map((key) => ['SET', key, 'v']));
    const [full, ...roomy] = await sizes(deployment);
    expect(full).toBeLessThan(120);
    expect(Math.min(...roomy)).toBeGreaterThan(350);
  });
});
