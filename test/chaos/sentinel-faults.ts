/** The Sentinels are rebuilt at epoch 0, and then fail a master over at a lower epoch than the proxies know. */
import assert from 'node:assert/strict';
import { viewOf } from '../../src/tools/dev/health.js';
import { raiseEpoch } from '../support/failover.js';
import { until } from '../support/poll.js';
import type { RedisNode } from '../support/topology.js';
import { type Fault, type FaultContext, keyferryFailover } from './faults.js';
import { liveSentinels } from './replicas.js';

/** The epoch of a master that has had several failovers. The first failover after a rebuild has epoch 1. */
export const OLD_EPOCH = 5;

/** Counts the proxies that have polled this Sentinel. A proxy pings its subscription after each poll. */
async function listenersOf(sentinel: RedisNode): Promise<number> {
  return (await sentinel.call<string>('CLIENT', 'LIST', 'TYPE', 'pubsub')).match(/cmd=ping/g)?.length ?? 0;
}

const epochsOf = ({ deployment, target }: FaultContext): Promise<number[]> =>
  Promise.all(liveSentinels(deployment).map(async (sentinel) => (await viewOf(sentinel, target)).epoch));

/** Waits until the proxies and the mover have each polled these Sentinels on a new connection. */
function allListen({ proxies, mover }: FaultContext, sentinels: readonly RedisNode[]) {
  const expected = proxies.running.length + (mover ? 1 : 0);
  return until(async () => (await Promise.all(sentinels.map(listenersOf))).every((n) => n >= expected), {
    what: 'every proxy to hear the Sentinels',
  });
}

/** Raises the epoch again if an earlier rebuild in the same run has reset it. */
async function ensureOldEpoch(context: FaultContext): Promise<void> {
  if (Math.min(...(await epochsOf(context))) >= OLD_EPOCH) return;
  const sentinels = liveSentinels(context.deployment);
  await raiseEpoch(context.deployment, OLD_EPOCH, context.target);
  for (const sentinel of sentinels) await sentinel.call('CLIENT', 'KILL', 'TYPE', 'pubsub');
  await allListen(context, sentinels);
}

/** Rebuilds all Sentinels except `stayDead` of them, which stay down until another rebuild. */
const rebuild = (stayDead: number): Fault => ({
  async inject(context) {
    const { deployment, target, random } = context;
    const returning = random.shuffled<RedisNode>(deployment.sentinels).slice(stayDead);
    await ensureOldEpoch(context);
    const before = Math.min(...(await epochsOf(context)));

    await deployment.topology.rebuildSentinels(returning);
    assert.deepEqual(
      await epochsOf(context),
      returning.map(() => 0),
      'the Sentinels were not rebuilt',
    );
    await deployment.topology.settled(target);

    const old = await deployment.master(target);
    // SENTINEL FAILOVER may lose the writes of a proxy that cannot hear it. `keyferry failover` need not wait.
    if (random.below(2) === 0) await keyferryFailover(context);
    else await allListen(context, returning).then(() => deployment.topology.failover(target));
    assert.ok((await deployment.master(target)) !== old, `${target} was not failed over`);
    assert.ok(Math.max(...(await epochsOf(context))) < before, 'the failover has no lower epoch than before');
  },
});

export const SENTINEL_FAULTS: Readonly<Record<string, Fault>> = {
  'rebuild-sentinels': rebuild(0),
  'rebuild-sentinels-but-one': rebuild(1),
};
