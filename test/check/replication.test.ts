import { expect, test } from 'vitest';
import { check, ownRig, SOUND } from '../support/check.js';
import { configure } from '../support/replication.js';

const PATIENT = ['--failover-wait', '1m', '--replica-max-lag', '10s'];

test('an unannounced replica is found, and counts as one that can take over', async () => {
  const rig = await ownRig('single', { ...SOUND, sentinels: 1 });
  const [, replica] = rig.topology.nodes('bucket-1');
  await configure(rig, 'bucket-1', replica, { announced: false });
  const report = await check([...rig.flags, ...PATIENT]);
  expect(report.kinds.toSorted()).toEqual(['warning no-spare-sentinel', 'warning replica-unannounced']);
  expect(report.of('replica-unannounced').subject).toContain(`:${replica.address.port}`);
});

test('the rights to end dead connections, and to demote an old master, are named', async () => {
  const rig = await ownRig('single', { ...SOUND, sentinels: 1 });
  const [master] = rig.topology.nodes('bucket-1');
  await master.call('ACL', 'SETUSER', 'default', '-client|list', '-client|kill', '-replicaof');
  const lacking = async () =>
    (await check([...rig.flags, ...PATIENT])).of('optional-rights').problem.match(/\+[a-z|]+/g);
  expect(await lacking()).toEqual(['+client|list', '+client|kill']);
  await master.call('CONFIG', 'SET', 'min-replicas-to-write', 1);
  expect(await lacking()).toEqual(['+client|list', '+client|kill', '+replicaof']);
});
