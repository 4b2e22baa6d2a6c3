/** The replica that Sentinel can promote lags while the backup keeps up, and then the master is replaced. */
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { newMasterOf, replicated } from '../support/failover.js';
import { until } from '../support/poll.js';
import { catchUp, cutOff, lag } from '../support/replication.js';
import type { RedisNode } from '../support/topology.js';
import { type Fault, type FaultContext, keyferryFailover, noteKeysAtRisk } from './faults.js';
import { backupOf, promotableOf, replicaReports } from './replicas.js';

const offsetOf = async (replica: RedisNode) => Number((await replica.info('replication')).slave_repl_offset);

/**
 * Makes the promotable replica lag, and returns while it still lags. The replica has every write that was acknowledged
 * before `completeAt`.
 */
async function startLag({ deployment, target, random, spans, mover }: FaultContext) {
  const master = await deployment.master(target);
  const replica = await promotableOf(deployment, target);
  // A move must keep the source's copy while the replica lacks the new one.
  if (mover && target !== 'locator') mover.destination = target;
  const completeAt = performance.now();
  await replicated(deployment, target);
  await lag(replica);
  const startedAt = performance.now();
  const stuckAt = await offsetOf(replica);

  // The pause holds Sentinel's messages too, so it must end within `down-after-milliseconds`.
  await sleep(800 + random.below(800));
  await until(async () => (await offsetOf(backupOf(deployment, target))) > stuckAt, {
    what: `the backup of ${target} to get ahead`,
  });
  assert.equal(await offsetOf(replica), stuckAt, `the replica of ${target} did not lag`);
  if (mover) mover.destination = undefined;
  if (target === 'locator') spans.locatorLag = { startedAt, endedAt: performance.now() };

  const wasPromotedBehind = async () => {
    assert.ok(
      (await newMasterOf(deployment, target, master)) === replica,
      `the backup of ${target} was promoted`,
    );
    const { second_repl_offset: firstOwn } = await replica.info('replication');
    assert.equal(Number(firstOwn), stuckAt + 1, `the replica of ${target} caught up before its promotion`);
  };
  return { master, replica, completeAt, wasPromotedBehind };
}

/** Keeps the replica behind with a broken link instead of the pause, so that it can run Sentinel's commands. */
async function breakLink({ deployment, target }: FaultContext, replica: RedisNode) {
  await cutOff(replica);
  await catchUp(replica);
  await until(
    async () => (await replicaReports(deployment, target)).every(({ flags }) => flags === 'slave'),
    {
      what: `every Sentinel to hear from the replicas of ${target}`,
    },
  );
}

/** Restores the link in the config file too, because a promotion writes the settings that broke it to that file. */
async function restoreLink(replica: RedisNode) {
  await replica.call('CONFIG', 'SET', 'masteruser', '', 'masterauth', '');
  await replica.call('CONFIG', 'REWRITE');
}

const lagThenCrash = (targetKind: Fault['targetKind']): Fault => ({
  targetKind,
  mayFail: true,
  async inject(context) {
    const { master, replica, completeAt, wasPromotedBehind } = await startLag(context);
    await master.kill();
    context.spans.unreplicated = { startedAt: completeAt, endedAt: performance.now() };
    // This discards what the replica has received and not applied.
    await replica.call('CLIENT', 'KILL', 'TYPE', 'master');
    await catchUp(replica);
    await noteKeysAtRisk(context);
    await wasPromotedBehind();
    await master.restart();
  },
});

export const LAG_FAULTS: Readonly<Record<string, Fault>> = {
  'lag-then-kill-locator': lagThenCrash('locator'),
  'lag-then-kill-bucket': lagThenCrash('bucket'),

  'lag-then-fail-over-locator': {
    targetKind: 'locator',
    async inject(context) {
      const { replica, wasPromotedBehind } = await startLag(context);
      await breakLink(context, replica);
      await context.deployment.topology.failover('locator');
      await wasPromotedBehind();
      await restoreLink(replica);
    },
  },

  // SENTINEL FAILOVER would legitimately lose writes here. `keyferry failover` must wait for the replica instead.
  'lag-then-fail-over-bucket': {
    targetKind: 'bucket',
    async inject(context) {
      const { replica } = await startLag(context);
      await breakLink(context, replica);
      await Promise.all([keyferryFailover(context), sleep(700).then(() => restoreLink(replica))]);
    },
  },
};
