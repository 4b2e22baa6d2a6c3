/**
 * Makes every proxy drop its location cache after the locator has lost entries. A proxy may have cached a
 * location that is gone, and if another proxy placed that shard key again, the two would use different
 * buckets. Nothing is therefore placed until every cache is dropped.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import { atMost } from '../common/wait.js';
import { MOVER_NAME_PREFIX } from '../moves/connections.js';
import type { Deployment } from '../moves/deployment.js';
import { killClients, killNamed } from '../moves/fence.js';
import type { Mover } from '../moves/mover.js';
import { isRefusal } from '../moves/rights.js';
import type { Bucket } from '../topology/bucket.js';

/** How long a proxy has to register again before it is cut off. */
const GRACE_MS = 2000;
const POLL_MS = 10;
const REPLY_TIMEOUT_MS = 1000;

const onAnswering = ({ registry }: Deployment, work: (bucket: Bucket) => Promise<void>): Promise<boolean> =>
  atMost(
    REPLY_TIMEOUT_MS,
    Promise.allSettled(registry.buckets.filter(({ isAnswering }) => isAnswering).map(work)),
  );

/**
 * Returns the client names of the proxies that are connected to the buckets. The locator's own list of
 * proxies may be lost.
 */
async function connectedProxies(
  deployment: Deployment,
): Promise<{ names: Set<string>; isComplete: boolean }> {
  const names = new Set<string>();
  let isComplete = true;
  await onAnswering(deployment, async (bucket) => {
    const list = await deployment.topology
      .control(bucket, 'state')
      .runOnce((redis) => redis.call('CLIENT', 'LIST') as Promise<string>)
      .catch((error: unknown) => {
        isComplete &&= !isRefusal(error);
        return '';
      });
    for (const [, name] of list.matchAll(/ name=(keyferry:[\da-f]+) /g)) names.add(name as string);
  });
  return { names, isComplete };
}

async function awaitRegistrations(deployment: Deployment, isOver: () => boolean): Promise<void> {
  const { topology, locator, log } = deployment;
  const { names, isComplete } = await connectedProxies(deployment);
  for (const deadline = performance.now() + GRACE_MS; performance.now() < deadline; await sleep(POLL_MS)) {
    const registered = await topology
      .control(locator.server, 'moves')
      .run((redis) => redis.hkeys(locator.layout.own('proxies')));
    for (const name of registered) names.delete(name);
    if ((names.size === 0 && isComplete) || isOver()) return;
  }
  if (names.size === 0) return;
  await onAnswering(deployment, (bucket) =>
    topology.control(bucket, 'state').runOnce((redis) => killNamed(redis, [...names])),
  );
  log.warn({ proxies: [...names] }, 'cut off proxies that do not answer');
}

/**
 * Kills every mover's connections to the buckets. A mover whose batch was lost would go on copying and
 * deleting keys that the proxies no longer hold.
 */
const stopMovers = (deployment: Deployment): Promise<boolean> =>
  onAnswering(deployment, (bucket) =>
    deployment.topology
      .control(bucket, 'state')
      .runOnce((redis) => killClients(redis, (name) => name.startsWith(MOVER_NAME_PREFIX))),
  );

/**
 * Ends the phase `waiting`, once every proxy has dropped its cache or been fenced. Any number of processes
 * may do this at once.
 */
export async function resetProxyCaches(mover: Mover): Promise<void> {
  const { deployment } = mover;
  const { state } = deployment;
  while (state.current?.phase === 'waiting') {
    const { lineage } = state.current;
    const isOver = (): boolean => state.current?.phase !== 'waiting' || state.current.lineage !== lineage;
    await deployment.registry.sync();
    await awaitRegistrations(deployment, isOver);
    await mover.withRetries(async () => {
      if (isOver()) return;
      await mover.pause('all', async () => {
        if (isOver()) return;
        await stopMovers(deployment);
        await state.update((it) =>
          it.lineage === lineage && it.phase === 'waiting' ? { ...it, phase: 'serving' } : it,
        );
      });
    });
  }
}
