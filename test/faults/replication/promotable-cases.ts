import { afterEach, beforeAll, describe, expect, test } from 'vitest';
import { moveKey } from '../../../src/admin/keys.js';
import { formatAddress } from '../../../src/common/address.js';
import { plannedFailover } from '../../../src/tools/planned-failover.js';
import type { TestClient } from '../../support/client.js';
import { names } from '../../support/commands.js';
import { MANUAL_FAILOVER } from '../../support/failover.js';
import { sharedDeployment } from '../../support/fixtures.js';
import { fill, holders, operate } from '../../support/moves.js';
import { until } from '../../support/poll.js';
import { catchUp, configure, cutOff, lag, lagging, reconnect } from '../../support/replication.js';

const SHORT_FAILOVER_WAIT = ['--failover-wait', '500ms'];
const NOREPLICAS = "NOREPLICAS a replica of 'locator' is up but does not keep up";

/** Defines the tests, shared by every server version, for when only some replicas can become master. */
export function describePromotable() {
  describe('replicas that Sentinel could promote', () => {
    const deployment = sharedDeployment('multi', {
      ...MANUAL_FAILOVER,
      replicas: 2,
      buckets: ['bucket-1', 'bucket-2'],
    });
    let client: TestClient;
    let keys = 0;
    const replicasOf = (name) => deployment.nodes(name).slice(1);
    const setNewKey = (by = client) => by.call('SET', `new${keys++}`, 1);
    const eventually = () => until(() => setNewKey().catch(() => false), { what: 'a new key to be placed' });
    const failOver = (timeoutMs) =>
      plannedFailover({
        bucket: 'bucket-2',
        sentinels: deployment.sentinels.map(({ address }) => address),
        sentinelAccess: {},
        redisAccess: {},
        timeoutMs,
        report: () => {},
      });

    /** Resolves once a master has been sent several more WAITs, or `work` has ended without them. */
    async function whenHeldUp(name, work) {
      const [master] = deployment.nodes(name);
      const waits = async () =>
        Number(/\d+/.exec((await master.info('commandstats')).cmdstat_wait)?.[0] ?? 0);
      const before = await waits();
      let ended = false;
      void Promise.allSettled([work]).then(() => (ended = true));
      await until(async () => ended || (await waits()) >= before + 6);
    }

    beforeAll(async () => {
      // The proxies must be ready before the replicas misbehave.
      await (await (await deployment.proxy()).connect()).call('SET', 'first', 1);
      client = await (await deployment.proxy(SHORT_FAILOVER_WAIT)).connect();
    });
    afterEach(async () => {
      for (const replica of ['locator', 'bucket-2'].flatMap(replicasOf))
        if (replica.live) await catchUp(replica);
    });

    test.each([
      ['of priority 0', { priority: 0 }],
      ['of priority 0 that is unannounced', { priority: 0, announced: false }],
    ])('a location neither relies on a replica %s nor waits for it', async (_, settings) => {
      const [promotable, backup] = replicasOf('locator');
      await configure(deployment, 'locator', backup, settings);
      await lagging([promotable], () => expect(setNewKey()).rejects.toThrow(NOREPLICAS));
      await lagging([backup], async () => {
        await eventually();
        expect(await promotable.call('EXISTS', `loc:new${keys - 1}`)).toBe(1);
      });
    });

    test('a location waits for an unannounced replica, also once its link has broken', async () => {
      const [, hidden] = replicasOf('locator');
      await configure(deployment, 'locator', hidden, { announced: false });
      await lagging([hidden], () =>
        until(() =>
          setNewKey().then(
            () => false,
            ({ message }) => message === NOREPLICAS,
          ),
        ),
      );
      await eventually();
      await cutOff(hidden);
      await expect(setNewKey()).rejects.toThrow(NOREPLICAS);
      await reconnect(hidden);
      await eventually();
    });

    test('a former unannounced replica that serves another master holds up no location', async () => {
      const [master, , hidden] = deployment.nodes('locator');
      const [other] = replicasOf('bucket-1');
      await hidden.call('REPLICAOF', other.address.host, other.address.port);
      await eventually();
      await hidden.call('REPLICAOF', master.address.host, master.address.port);
      await reconnect(hidden);
    });

    test('a move keeps the source until the replica that can take over has the copy', async () => {
      const [promotable, backup] = replicasOf('bucket-2');
      await configure(deployment, 'bucket-2', backup, { priority: 0 });
      await fill(deployment, 'bucket-1', ['moved']);
      await lag(promotable);
      const moving = operate(deployment, (connected) =>
        moveKey(connected, Buffer.from('moved'), 'bucket-2', {}),
      );
      await whenHeldUp('bucket-2', moving);
      expect(await holders(deployment, 'moved')).toContain('bucket-1');
      await catchUp(promotable);
      await moving;
      expect(await holders(deployment, 'moved')).toEqual(['bucket-2']);
      expect(await promotable.call('EXISTS', 'moved')).toBe(1);
    });

    test('keyferry failover changes nothing while an unannounced replica lags or is cut off', async () => {
      const [master, other, hidden] = deployment.nodes('bucket-2');
      await configure(deployment, 'bucket-2', other, {});
      await configure(deployment, 'bucket-2', hidden, { priority: 1, announced: false });
      await lag(hidden);
      await master.call('MSET', 'first', 1);
      await master.call('MSET', ...names('written', 100).flatMap((key) => [key, 1]));
      await expect(failOver(1500)).rejects.toThrow('did not catch up in time; nothing was changed');
      await catchUp(hidden);
      await cutOff(hidden);
      await expect(failOver(20_000)).rejects.toThrow(/an unannounced replica .* nothing was changed/);
      expect(deployment.sentinels[0].log()).not.toContain('+try-failover');

      await reconnect(hidden);
      expect(formatAddress((await failOver(20_000)).to), deployment.sentinels[0].log()).toBe(
        formatAddress(hidden.address),
      );
      expect(await hidden.call('EXISTS', ...names('written', 100))).toBe(100);
    });

    test('a dead unannounced replica holds up no location', async () => {
      await replicasOf('locator')[1].kill();
      await eventually();
    });

    test('each acknowledged key is found after the master of the locator dies beside a backup replica', async () => {
      const [master, promotable, backup] = deployment.nodes('locator');
      await backup.restart();
      await until(async () => (await backup.info('replication')).master_link_status === 'up');
      await configure(deployment, 'locator', backup, { priority: 0 });
      const writer = await (await deployment.proxy(['--failover-wait', '40s'])).connect();
      const written = names('acknowledged', 40);

      await lag(promotable);
      await master.call('SET', 'first', 1);
      const replies = writer.pipeline(written.map((key) => ['SET', key, 1]));
      await until(() => backup.call('EXISTS', `loc:${written[0]}`));
      await whenHeldUp('locator', replies);
      for (const name of deployment.buckets)
        expect(await deployment.direct(name, 'EXISTS', ...written)).toBe(0);
      await master.kill();
      await promotable.call('CLIENT', 'KILL', 'TYPE', 'master');
      await catchUp(promotable);
      await deployment.topology.failover('locator');

      expect(await replies).toEqual(written.map(() => 'OK'));
      expect(await promotable.call('EXISTS', ...written.map((key) => `loc:${key}`))).toBe(40);
      expect(await (await (await deployment.proxy()).connect()).call('EXISTS', ...written)).toBe(40);
    });
  });
}
