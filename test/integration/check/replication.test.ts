import { expect, test } from 'vitest';
import { check, HEALTHY } from '../../support/check.js';
import { deploy } from '../../support/fixtures.js';
import { configure } from '../../support/replication.js';

const LONG_FAILOVER_WAIT = ['--failover-wait', '1m', '--replica-max-lag', '10s'];

test('an unannounced replica is found, and counts as one that can take over', async () => {
  const deployment = await deploy('single', { ...HEALTHY, sentinels: 1 });
  const [, replica] = deployment.nodes('bucket-1');
  await configure(deployment, 'bucket-1', replica, { announced: false });
  const report = await check([...deployment.flags, ...LONG_FAILOVER_WAIT]);
  expect(report.kinds.toSorted()).toEqual(['warning no-spare-sentinel', 'warning replica-unannounced']);
  expect(report.of('replica-unannounced').subject).toContain(`:${replica.address.port}`);
});

test('the rights to end dead connections, and to demote an old master, are named', async () => {
  const deployment = await deploy('single', { ...HEALTHY, sentinels: 1 });
  const [master] = deployment.nodes('bucket-1');
  await master.call('ACL', 'SETUSER', 'default', '-client|list', '-client|kill', '-replicaof');
  const lacking = async () =>
    (await check([...deployment.flags, ...LONG_FAILOVER_WAIT]))
      .of('optional-rights')
      .problem.match(/\+[a-z|]+/g);
  expect(await lacking()).toEqual(['+client|list', '+client|kill']);
  await master.call('CONFIG', 'SET', 'min-replicas-to-write', 1);
  expect(await lacking()).toEqual(['+client|list', '+client|kill', '+replicaof']);
});
