import { expect, onTestFinished, test } from 'vitest';
import { formatAddress } from '../../../src/common/address.js';
import { nodeId } from '../../../src/tools/dev/cluster.js';
import { makeCertificates } from '../../support/certificates.js';
import { tagsIn } from '../../support/cluster.js';
import { commands, failure, range } from '../../support/commands.js';
import { MANUAL_FAILOVER } from '../../support/failover.js';
import { deploy } from '../../support/fixtures.js';
import { countInSlots } from '../../support/load.js';
import { until } from '../../support/poll.js';
import { RespError } from '../../support/resp.js';

const clusterAt = (node) => [
  '--mode=cluster',
  '--listen-addr=127.0.0.1:0',
  `--redis-addr=${formatAddress(node.address)}`,
];

test('CLUSTER FAILOVER under load gives no error and loses nothing', async () => {
  const deployment = await deploy('cluster', MANUAL_FAILOVER);
  const proxy = await deployment.proxy();
  const [client, listener, waiter] = await Promise.all(range(3).map(() => proxy.connect()));
  await listener.pipeline(commands('SUBSCRIBE news; SSUBSCRIBE b'));
  waiter.send(['BLPOP', 'queue{b}', 0]);

  const load = await countInSlots(proxy, [...tagsIn(0, 5000, 4), 'a', 'c']);
  for (const name of deployment.buckets) {
    await deployment.topology.failover(name);
    await deployment.topology.settled(name);
  }
  expect(await load.stop()).toEqual([]);

  await client.call('RPUSH', 'queue{b}', 'job');
  expect(await waiter.read()).toEqual(['queue{b}', 'job']);
  await client.call('SPUBLISH', 'b', 'one');
  expect(await listener.read()).toEqual(['smessage', 'b', 'one']);
  await client.call('PUBLISH', 'news', 'two');
  expect(await listener.read()).toEqual(['message', 'news', 'two']);
});

test('a quick fail-back, and a third CLUSTER FAILOVER that Redis may give up, give no error and lose nothing', async () => {
  const deployment = await deploy('cluster', MANUAL_FAILOVER);
  const load = await countInSlots(await deployment.proxy(), tagsIn(0, 5000, 4));
  for (const _ of range(2)) {
    await deployment.topology.failover('bucket-1');
    await deployment.topology.settled('bucket-1');
  }
  // The replica has its votes from the first election, and claims the role with an old epoch while the master pauses.
  const [master, replica] = deployment.nodes('bucket-1');
  const requests = () => master.log().match(/Manual failover requested/g).length;
  await until(async () => (await master.call('CLUSTER', 'REPLICAS', nodeId(master))).length > 0);
  await replica.call('CLUSTER', 'FAILOVER');
  await until(() => requests() === 2);
  expect(await load.stop()).toEqual([]);
});

test('when the only seed, a master, is killed, commands wait for its replica and none runs twice', async () => {
  const deployment = await deploy('cluster', { replicas: 1 });
  const [master] = deployment.nodes('bucket-1');
  const proxy = await deployment.proxy([...clusterAt(master), '--failover-wait=40s'], { instead: true });
  const [client, other] = [await proxy.connect(), await proxy.connect()];
  expect(await client.pipeline(commands('SET b 0; WAIT 1 20000'))).toEqual(['OK', 1]);
  await master.kill();
  for (const node of deployment.topology.all.filter(({ live }) => live))
    await node.call('CONFIG', 'SET', 'cluster-node-timeout', 2000);
  await until(() => proxy.logs.some(({ msg }) => msg === 'holding commands'));

  let waiting = true;
  const held = client.pipeline(range(100).map(() => ['INCR', 'b'])).finally(() => {
    waiting = false;
  });
  // The other shards say CLUSTERDOWN from when the master is marked as failed until the election.
  const counts = [];
  await until(async () => counts.push(...(await other.pipeline([['INCR', 'a']]))) && !waiting, {
    timeout: 45_000,
  });
  expect(counts).toEqual(counts.map((_, i) => i + 1));
  expect(await other.call('GET', 'a')).toBe(String(counts.length));
  expect(await held).toEqual(range(100).map((i) => i + 1));
});

test('CLUSTERDOWN waits like a failover, and fails like one', async () => {
  const deployment = await deploy('cluster');
  const client = await (await deployment.proxy(['--failover-wait=30s'])).connect();
  const shortWaitClient = await (await deployment.proxy(['--failover-wait=1s'])).connect();
  const master = await deployment.master('bucket-1');
  await master.call('CLUSTER', 'DELSLOTS', 0);
  await until(async () => (await master.call('CLUSTER', 'INFO')).includes('cluster_state:fail'));

  const held = client.pipeline(commands('INCR b; INCR b'));
  expect(await shortWaitClient.pipeline(commands('INCR b'))).toEqual([
    failure(/^MASTERDOWN .*the cluster is down/),
  ]);
  await master.call('CLUSTER', 'ADDSLOTS', 0);
  expect(await held).toEqual([1, 2]);
});

test('a password and TLS reach every node, replicas included', async () => {
  const certificates = await makeCertificates();
  onTestFinished(() => certificates.remove());
  const deployment = await deploy('cluster', {
    ...MANUAL_FAILOVER,
    redisPassword: 'secret',
    tls: certificates.server,
  });
  const proxy = await deployment.proxy([
    '--redis-password=secret',
    '--redis-tls',
    `--redis-tls-ca-file=${certificates.ca}`,
  ]);
  const client = await proxy.connect();
  expect(
    await client.pipeline(
      commands('GET a; AUTH wrong; AUTH secret; MSET a 1 b 2 c 3; WAIT 1 20000; READONLY'),
    ),
  ).toEqual([new RespError('NOAUTH Authentication required.'), failure(/^WRONGPASS/), 'OK', 'OK', 1, 'OK']);
  const [replica] = await deployment.topology.replicas('bucket-1');
  await until(async () => {
    expect(await client.call('MGET', 'a', 'b', 'c')).toEqual(['1', '2', '3']);
    return (await replica.info('stats')).keyspace_hits !== '0';
  });
});

test('a server that is not in a cluster is named as such', async () => {
  const deployment = await deploy('single');
  await expect(deployment.proxy(clusterAt(deployment.node('bucket-1')), { instead: true })).rejects.toThrow(
    'not a Redis Cluster',
  );
});
