import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { test } from 'vitest';
import { commands } from '../../support/commands.js';
import { MANUAL_FAILOVER } from '../../support/failover.js';
import { deploy } from '../../support/fixtures.js';
import { until } from '../../support/poll.js';
import { catchUp, lag } from '../../support/replication.js';

// In each test the replicas that WAIT can reach are in step, and lack the client's write.

test('WAIT gives 0 for a write that the fallback acknowledged', async (t) => {
  const deployment = await deploy('single', MANUAL_FAILOVER);
  const folder = mkdtempSync(join(tmpdir(), 'keyferry-'));
  t.onTestFinished(async () => {
    await deployment.clear();
    rmSync(folder, { recursive: true });
  });
  const proxy = await deployment.proxy(['--fallback-dir', folder, '--failover-wait', '1s']);
  const [client, other] = [await proxy.connect(), await proxy.connect()];
  const fallback = () => other.call('INFO', 'fallback');
  const [master] = deployment.nodes('bucket-1');
  await client.call('SET', 'warm', 1);
  await master.kill();
  await until(async () => /fallback_buckets:1/.test(await fallback()));
  const writer = await proxy.connect();
  t.expect(await writer.call('SET', 'k', 'v')).toBe('OK');

  // The master comes back, but is too full for the replay.
  await master.restart();
  await master.call('CONFIG', 'SET', 'maxmemory', 1);
  await until(async () => (await other.call('WAIT', 1, 1000).catch(() => 0)) === 1);
  t.expect(await writer.call('WAIT', 1, 3000)).toBe(0);

  await master.call('CONFIG', 'SET', 'maxmemory', 0);
  t.expect(await writer.pipeline(commands('SET k w; WAIT 1 20000'))).toEqual(['OK', 1]);
});

test('WAIT gives 0 for a write to a bucket that has left the deployment', async (t) => {
  const deployment = await deploy('multi', { ...MANUAL_FAILOVER, buckets: ['bucket-1', 'bucket-2'] });
  const proxy = await deployment.proxy();
  const [client, other] = [await proxy.connect(), await proxy.connect()];
  await deployment.place('k', 'bucket-2');
  await lag(deployment.nodes('bucket-2')[1]);
  await client.call('SET', 'k', 'v');
  await deployment.direct('locator', 'SREM', 'members', 'bucket-2');
  await deployment.sentinels[0].call('SENTINEL', 'REMOVE', 'bucket-2');
  await until(() => proxy.logs.some(({ msg }) => msg === 'the bucket is gone'));
  await until(async () => /does not know 'bucket-2'/.test((await other.pipeline([['DBSIZE']]))[0].message));
  t.expect(await client.call('WAIT', 1, 3000)).toBe(0);
});

test('WAIT gives 0 for a write that a failover in a cluster has lost', async (t) => {
  const deployment = await deploy('cluster', MANUAL_FAILOVER);
  const client = await (await deployment.proxy()).connect();
  const [master, replica] = deployment.nodes('bucket-1');
  await lag(replica);
  // A paused replica holds on to the first command that it cannot run.
  await master.call('SET', '{b}first', 1);
  await client.call('SET', 'b', 1);
  await replica.call('CLUSTER', 'FAILOVER', 'TAKEOVER');
  await catchUp(replica);
  await until(async () => (await master.info('replication')).master_link_status === 'up');
  t.expect(await client.pipeline(commands('GET b; WAIT 1 3000; SET b 2; WAIT 1 20000'))).toEqual([
    null,
    0,
    'OK',
    1,
  ]);
});
