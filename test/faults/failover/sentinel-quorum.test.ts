import { describe, expect, test } from 'vitest';
import { formatAddress } from '../../../src/common/address.js';
import { viewOf } from '../../../src/tools/dev/health.js';
import {
  BUCKET,
  LONG_FAILOVER_WAIT,
  logged,
  MANUAL_FAILOVER,
  raiseEpoch,
  replicated,
} from '../../support/failover.js';
import { deploy } from '../../support/fixtures.js';
import { until } from '../../support/poll.js';

const THREE = { ...MANUAL_FAILOVER, sentinels: 3 };

function proxyOn(deployment, seeds) {
  const addresses = seeds.map(({ address }) => formatAddress(address)).join();
  const flags = ['--listen-addr', '127.0.0.1:0', '--sentinel-addr', addresses, '--single-bucket', BUCKET];
  return deployment.proxy([...flags, ...LONG_FAILOVER_WAIT], { instead: true });
}

/** Has one Sentinel promote `replica`, as soon as it has heard from it. */
async function promote(sentinel, replica) {
  await until(() => sentinel.call('SENTINEL', 'FAILOVER', BUCKET));
  await until(async () => (await viewOf(sentinel, BUCKET)).address.port === replica.address.port);
}

async function monitorAnew(sentinel, { address }) {
  await sentinel.call('SENTINEL', 'REMOVE', BUCKET);
  await sentinel.call('SENTINEL', 'MONITOR', BUCKET, address.host, address.port, 1);
}

/** The port of the node that a client's commands reach. */
const portReached = async (client) => Number((await client.call('CONFIG', 'GET', 'port'))[1]);

/** Waits until the proxies have read what each Sentinel says now. A proxy pings its subscription after each poll. */
async function polled(sentinels, proxies = 1) {
  const pings = async (sentinel) =>
    (await sentinel.call('CLIENT', 'LIST', 'TYPE', 'pubsub')).match(/cmd=ping/g)?.length ?? 0;
  await Promise.all(
    sentinels.map(async (sentinel) => {
      await sentinel.call('CLIENT', 'KILL', 'TYPE', 'pubsub');
      await until(async () => (await pings(sentinel)) >= proxies);
    }),
  );
}

describe('Sentinels that are rebuilt at epoch 0, of which two in three return', () => {
  test('their failover is followed when the master dies', async () => {
    const deployment = await deploy('single', THREE);
    const [master, replica] = deployment.nodes(BUCKET);
    const returning = deployment.sentinels.slice(0, 2);
    await raiseEpoch(deployment, 5);
    const client = await (await deployment.proxy(['--failover-wait', '15s'])).connect();
    await client.call('INCR', 'n');
    await replicated(deployment);

    await deployment.topology.rebuildSentinels(returning);
    await deployment.topology.settled(BUCKET);
    await polled(returning);
    await master.kill();
    await promote(returning[0], replica);
    expect(await client.call('INCR', 'n')).toBe(2);
  });

  test('a proxy that was stopped through the rebuild and a failover writes to the new master', async () => {
    const deployment = await deploy('single', THREE);
    const [, replica] = deployment.nodes(BUCKET);
    const returning = deployment.sentinels.slice(0, 2);
    await raiseEpoch(deployment, 5);
    const proxy = await deployment.proxyProcess(LONG_FAILOVER_WAIT);

    proxy.child.kill('SIGSTOP');
    await deployment.topology.rebuildSentinels(returning);
    await promote(returning[0], replica);
    proxy.child.kill('SIGCONT');
    await logged(proxy, 'the master changed');
    await (await proxy.connect()).call('SET', 'k', 'v');
    expect(await replica.call('GET', 'k')).toBe('v');
  });

  test('they do not take the proxy back to a master that has been replaced', async () => {
    const deployment = await deploy('single', THREE);
    const [old, successor] = deployment.nodes(BUCKET);
    const { sentinels } = deployment.topology;
    const proxy = await deployment.proxy(LONG_FAILOVER_WAIT);
    await promote(sentinels[0], successor);
    await logged(proxy, 'the master changed');

    await deployment.topology.rebuildSentinels(sentinels.slice(0, 2), { [BUCKET]: old });
    await logged(proxy, 'Sentinels name a master that may be stale; the known one stays in use');
    const client = await proxy.connect();
    expect(await portReached(client)).toBe(successor.address.port);

    await successor.call('REPLICAOF', old.address.host, old.address.port);
    await until(async () => (await portReached(client)) === old.address.port);
  });
});

describe('another deployment with a master of the same name', () => {
  test('a peer that leaves for it is ignored, whether it is a seed or not, and whether or not it is still named', async () => {
    const [deployment, other] = await Promise.all([
      deploy('single', THREE),
      deploy('single', MANUAL_FAILOVER),
    ]);
    const [first, second, leaver] = deployment.sentinels;
    const [master] = deployment.nodes(BUCKET);
    const [foreignMaster, foreignReplica] = other.topology.nodes(BUCKET);
    await other.topology.sentinels[0].kill();
    const start = () =>
      Promise.all(
        [[first], [first, leaver], [leaver, first, second]].map((seeds) => proxyOn(deployment, seeds)),
      );
    const expectOwnMaster = async (proxies) => {
      for (const proxy of proxies) {
        const client = await proxy.connect();
        expect(await portReached(client)).toBe(master.address.port);
        const [, port] = await client.call('SENTINEL', 'GET-MASTER-ADDR-BY-NAME', BUCKET);
        expect(Number(port)).toBe(master.address.port);
      }
    };
    const running = await start();

    // Sentinels also send hellos to each other directly. The next one would make these three peers again, and all
    // would then adopt the higher epoch.
    await leaver.call('ACL', 'SETUSER', 'default', '-publish');
    await monitorAnew(leaver, foreignMaster);
    await promote(leaver, foreignReplica);
    await polled([leaver], running.length);
    await expectOwnMaster([...running, ...(await start())]);
    for (const proxy of running) await logged(proxy, 'a Sentinel monitors another master of this name');

    // Once no peer names that Sentinel, only the four proxies that have it as a seed stay connected to it.
    for (const sentinel of [first, second]) await sentinel.call('SENTINEL', 'RESET', BUCKET);
    await until(
      async () => (await leaver.call('CLIENT', 'LIST', 'TYPE', 'pubsub')).trim().split('\n').length === 4,
    );
    await expectOwnMaster(running);

    await Promise.all([first.kill(), second.kill()]);
    for (const proxy of running) {
      const client = await proxy.connect();
      await until(async () =>
        /no Sentinel reachable/.test((await client.pipeline([['SENTINEL', 'MASTERS']]))[0].message),
      );
      expect(await portReached(client)).toBe(master.address.port);
    }
    expect(running.flatMap(({ logs }) => logs.filter(({ msg }) => msg === 'the master changed'))).toEqual([]);
  });

  test('it is followed when a quorum of the seeds is pointed at it', async () => {
    const [deployment, other] = await Promise.all([
      deploy('single', { ...THREE, replicas: 0 }),
      deploy('single'),
    ]);
    const [first, second, third] = deployment.sentinels;
    const [target] = other.topology.nodes(BUCKET);
    await raiseEpoch(deployment, 5);
    const client = await (await deployment.proxy(LONG_FAILOVER_WAIT)).connect();

    await Promise.all([third.kill(), other.topology.sentinels[0].kill()]);
    for (const sentinel of [first, second]) await monitorAnew(sentinel, target);
    await until(async () => (await portReached(client)) === target.address.port);
  });
});
