import { describe, expect, test } from 'vitest';
import { formatAddress } from '../../../src/common/address.js';
import {
  BUCKET,
  failOverWithoutLag,
  logged,
  MANUAL_FAILOVER,
  stallThroughFailover,
} from '../../support/failover.js';
import { deploy } from '../../support/fixtures.js';
import { countPerClient } from '../../support/load.js';
import { until } from '../../support/poll.js';

describe('SENTINEL FAILOVER', () => {
  test('under load through three proxies no write is lost, doubled or refused, there and back', async () => {
    const deployment = await deploy('single', { ...MANUAL_FAILOVER, sentinels: 3 });
    const proxies = await Promise.all([deployment.proxy(), deployment.proxy(), deployment.proxy()]);
    const counters = await countPerClient(proxies);
    const first = await deployment.master(BUCKET);

    await failOverWithoutLag(deployment, BUCKET, proxies);
    await counters.progress();
    await deployment.topology.settled(BUCKET);
    expect(await failOverWithoutLag(deployment, BUCKET, proxies)).toBe(first);

    expect(await counters.stop()).toEqual([]);
    const values = await first.call('MGET', ...(await first.call('KEYS', 'counter:*')));
    expect(values.reduce((sum, value) => sum + Number(value), 0)).toBe(counters.acknowledged);
  });

  test('an aborted failover releases the commands that it held, to the same master', async () => {
    const deployment = await deploy('single', { ...MANUAL_FAILOVER, failoverTimeoutMs: 2000 });
    const [master, replica] = deployment.nodes(BUCKET);
    await replica.call('ACL', 'SETUSER', 'default', '-slaveof', '-replicaof');
    const proxy = await deployment.proxy();
    const client = await proxy.connect();

    await client.call('SENTINEL', 'FAILOVER', BUCKET);
    expect(await logged(proxy, 'holding commands')).toMatchObject({ problem: 'a failover is under way' });
    expect(await client.call('INCR', 'n')).toBe(1);

    expect(deployment.sentinels[0].log()).toContain('-failover-abort');
    expect(await master.call('GET', 'n')).toBe('1');
  });

  test('commands are released when the Sentinel that leads the failover dies', async () => {
    const deployment = await deploy('single', { ...MANUAL_FAILOVER, failoverTimeoutMs: 60_000 });
    await deployment.nodes(BUCKET)[1].call('ACL', 'SETUSER', 'default', '-slaveof', '-replicaof');
    const proxy = await deployment.proxy();
    const client = await proxy.connect();

    await client.call('SENTINEL', 'FAILOVER', BUCKET);
    await logged(proxy, 'holding commands');
    await deployment.sentinels[0].kill();
    expect(await client.call('INCR', 'n')).toBe(1);
  });

  test('no READONLY reaches a client whose master is demoted under its connection', async () => {
    const deployment = await deploy('single', MANUAL_FAILOVER);
    const [master, replica] = deployment.nodes(BUCKET);
    const proxy = await deployment.proxy();
    const client = await proxy.connect();
    await client.call('PING');

    // The writes share a connection with the demotion, so that they follow it before any probe can.
    const direct = await deployment.connect(master.address);
    direct.send(['REPLICAOF', replica.address.host, replica.address.port]);
    await direct.read();
    const replies = client.pipeline([['INCR', 'n'], ['GET', 'n'], ['MULTI'], ['INCR', 'n'], ['EXEC']]);
    await logged(proxy, 'holding commands');
    await deployment.topology.failover(BUCKET);

    expect(await replies).toEqual([1, '1', 'OK', 'QUEUED', [2]]);
    expect(await replica.call('GET', 'n')).toBe('2');
  });
});

test('a proxy that stalls through a failover with an unsent write does not send it to the old master', async () => {
  const deployment = await deploy('single', MANUAL_FAILOVER);
  const [, replica] = deployment.nodes(BUCKET);
  const client = await (await deployment.proxy()).connect();
  await client.call('PING');

  await stallThroughFailover(deployment, BUCKET, () => client.send(['INCR', 'n']));
  expect(await client.read()).toBe(1);
  expect(await replica.call('GET', 'n')).toBe('1');
});

describe('keyferry failover', () => {
  test('it waits for a lagging replica, and no write is lost, doubled or refused', async () => {
    const deployment = await deploy('single', MANUAL_FAILOVER);
    const [master, replica] = deployment.nodes(BUCKET);
    const counters = await countPerClient(await Promise.all([deployment.proxy(), deployment.proxy()]));

    // A paused replica does not apply its master's stream.
    await replica.call('CLIENT', 'PAUSE', 30_000, 'WRITE');
    const run = deployment.spawnCli(['failover', BUCKET, '--json']);
    await until(() => run.stderr.includes('waiting for its replicas'));
    await counters.progress();
    expect(deployment.sentinels[0].log()).not.toContain('+try-failover');
    await replica.call('CLIENT', 'UNPAUSE');

    expect((await run.ended).status, run.stderr).toBe(0);
    expect(JSON.parse(run.stdout)).toMatchObject({
      ok: true,
      from: formatAddress(master.address),
      to: formatAddress(replica.address),
    });
    expect(await counters.stop()).toEqual([]);
    expect((await master.info('replication')).role).toBe('slave');
  });

  test('it changes nothing when the replica does not catch up', async () => {
    const deployment = await deploy('single', MANUAL_FAILOVER);
    const [master, replica] = deployment.nodes(BUCKET);
    await replica.call('CLIENT', 'PAUSE', 30_000, 'WRITE');
    await master.call('INCR', 'n');

    const run = deployment.spawnCli(['failover', BUCKET, '--timeout', '2s']);
    expect((await run.ended).status).toBe(1);
    expect(run.stderr).toContain('nothing was changed');
    expect(await deployment.master(BUCKET)).toBe(master);
    expect(await master.call('INCR', 'n')).toBe(2);
  });

  test('it names the cause when there is no replica, or no such bucket', async () => {
    const deployment = await deploy('single', { replicas: 0 });
    const [alone, unknown] = [
      deployment.spawnCli(['failover', BUCKET]),
      deployment.spawnCli(['failover', 'nowhere']),
    ];
    expect([(await alone.ended).status, (await unknown.ended).status]).toEqual([1, 1]);
    expect(alone.stderr).toContain('has no replica that Sentinel could promote');
    expect(unknown.stderr).toContain("unknown master name: no Sentinel monitors 'nowhere'");
  });
});
