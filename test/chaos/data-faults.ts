/** Faults that make the locator and the buckets differ. None of them makes a bucket lose a write. */
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Deployment } from '../support/deployment.js';
import { until } from '../support/poll.js';
import type { RedisNode } from '../support/topology.js';
import type { Fault, FaultContext } from './faults.js';
import { shardKeyOf } from './keys.js';

const EXTRA_KEYS_EACH = 6;
const OLD_LOCATIONS_EACH = 20;
/** How much `maxmemory` is lowered at a time. */
const MAXMEMORY_STEP_BYTES = 20_000;

const dumpOf = ({ folder }: RedisNode): string => join(folder, 'dump.rdb');

/**
 * Restarts a master from a dump, or with no data. The replicas are stopped too, because Sentinel could otherwise
 * promote one that has all the data.
 */
async function restartFrom(
  deployment: Deployment,
  name: string,
  master: RedisNode,
  dump: Buffer | undefined,
) {
  const replicas = deployment.nodes(name).filter((node) => node !== master);
  await Promise.all([master, ...replicas].map((node) => node.kill()));
  for (const node of [master, ...replicas]) rmSync(dumpOf(node), { force: true });
  if (dump !== undefined) writeFileSync(dumpOf(master), dump);
  await master.restart();
  await Promise.all(replicas.map((node) => node.restart()));
}

/** Deletes the locations of some keys that are in use, and of some older ones. */
export function deleteLocations({
  deployment,
  clients,
  random,
}: Pick<FaultContext, 'deployment' | 'clients' | 'random'>) {
  const keysToUnlocate = clients.flatMap(({ keys, liveKeys }) => [
    ...liveKeys.filter(() => random.below(2) === 0),
    ...Array.from({ length: OLD_LOCATIONS_EACH }, () => random.pick(keys)),
  ]);
  return deployment.direct('locator', 'DEL', ...keysToUnlocate.map((key) => `loc:${shardKeyOf(key)}`));
}

const onLocator = (inject: Fault['inject']): Fault => ({
  targetKind: 'locator',
  mayFail: true,
  mayRefuse: true,
  inject,
});

export const DATA_FAULTS: Readonly<Record<string, Fault>> = {
  'flush-locator': onLocator(({ deployment, applyDamage }) =>
    applyDamage(() => deployment.direct('locator', 'FLUSHALL')),
  ),

  'empty-locator': onLocator(({ deployment, applyDamage }) =>
    applyDamage(async () =>
      restartFrom(deployment, 'locator', await deployment.master('locator'), undefined),
    ),
  ),

  'roll-back-locator': onLocator(async ({ deployment, random, applyDamage }) => {
    const master = await deployment.master('locator');
    await until(() => master.call('SAVE'), { what: 'a dump of the locator' });
    const dump = readFileSync(dumpOf(master));
    await sleep(300 + random.below(1200));
    await applyDamage(() => restartFrom(deployment, 'locator', master, dump));
  }),

  'evict-locations': onLocator(async ({ deployment, random, applyDamage }) => {
    const master = await deployment.master('locator');
    const evicted = async () => Number((await master.info('stats')).evicted_keys);
    const goal = (await evicted()) + (await master.call<number>('DBSIZE')) / (2 + random.below(6));
    const limit = (bytes: number, policy: string) =>
      master.call('CONFIG', 'SET', 'maxmemory-policy', policy, 'maxmemory', bytes);
    const lastsMs = 300 + random.below(1200);
    await applyDamage(async () => {
      let bytes = Number((await master.info('memory')).used_memory);
      const lowerLimit = async () => {
        bytes = Math.max(bytes - MAXMEMORY_STEP_BYTES, 1);
        await limit(bytes, 'allkeys-lru');
        return (await evicted()) >= goal;
      };
      await until(lowerLimit, { what: 'the locator to evict' });
      await sleep(lastsMs);
      await limit(0, 'noeviction');
    });
  }),

  'delete-locations': onLocator((context) => context.applyDamage(() => deleteLocations(context))),

  // The dump is taken as the server stops, because an older dump would legitimately lose writes. Keys that have no
  // location are added to it.
  'restore-bucket': {
    targetKind: 'bucket',
    mayFail: true,
    mayRefuse: true,
    async inject(context) {
      const { deployment, target, clients, random, applyDamage } = context;
      const master = await deployment.master(target);
      const losesLocations = random.below(3) === 0;
      await applyDamage(async () => {
        const extras = clients.flatMap((client) =>
          Array.from({ length: EXTRA_KEYS_EACH }, () => ({ client, key: client.unusedKey() })),
        );
        const direct = await deployment.connect(master.address);
        direct.send(...extras.map(({ key }) => ['RPUSH', key, key]), ['SHUTDOWN', 'SAVE', 'NOW']);
        await until(() => !master.live, { what: `${target} to stop` });
        if (losesLocations) await deleteLocations(context);
        await restartFrom(deployment, target, master, readFileSync(dumpOf(master)));
        for (const { client, key } of extras) client.addRestoredKey(key);
      });
    },
  },
};
