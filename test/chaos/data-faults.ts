/** Faults that make the locator and the buckets differ. None of them takes a write from a bucket. */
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
const SQUEEZE_BYTES = 20_000;

const dumpOf = ({ folder }: RedisNode): string => join(folder, 'dump.rdb');

/** The replicas are stopped too, because Sentinel could otherwise promote one that has all the data. */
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
  workers,
  random,
}: Pick<FaultContext, 'deployment' | 'workers' | 'random'>) {
  const doomed = workers.flatMap(({ keys, liveKeys }) => [
    ...liveKeys.filter(() => random.below(2) === 0),
    ...Array.from({ length: OLD_LOCATIONS_EACH }, () => random.pick(keys)),
  ]);
  return deployment.direct('locator', 'DEL', ...doomed.map((key) => `loc:${shardKeyOf(key)}`));
}

const onLocator = (inject: Fault['inject']): Fault => ({
  strikes: 'locator',
  mayFail: true,
  mayRefuse: true,
  inject,
});

export const DATA_FAULTS: Readonly<Record<string, Fault>> = {
  'flush-locator': onLocator(({ deployment, strike }) =>
    strike(() => deployment.direct('locator', 'FLUSHALL')),
  ),

  'empty-locator': onLocator(({ deployment, strike }) =>
    strike(async () => restartFrom(deployment, 'locator', await deployment.master('locator'), undefined)),
  ),

  'roll-back-locator': onLocator(async ({ deployment, random, strike }) => {
    const master = await deployment.master('locator');
    await until(() => master.call('SAVE'), { what: 'a dump of the locator' });
    const dump = readFileSync(dumpOf(master));
    await sleep(300 + random.below(1200));
    await strike(() => restartFrom(deployment, 'locator', master, dump));
  }),

  'evict-locations': onLocator(async ({ deployment, random, strike }) => {
    const master = await deployment.master('locator');
    const evicted = async () => Number((await master.info('stats')).evicted_keys);
    const goal = (await evicted()) + (await master.call<number>('DBSIZE')) / (2 + random.below(6));
    const limit = (bytes: number, policy: string) =>
      master.call('CONFIG', 'SET', 'maxmemory-policy', policy, 'maxmemory', bytes);
    const lastsMs = 300 + random.below(1200);
    await strike(async () => {
      let bytes = Number((await master.info('memory')).used_memory);
      const squeeze = async () => {
        bytes = Math.max(bytes - SQUEEZE_BYTES, 1);
        await limit(bytes, 'allkeys-lru');
        return (await evicted()) >= goal;
      };
      await until(squeeze, { what: 'the locator to evict' });
      await sleep(lastsMs);
      await limit(0, 'noeviction');
    });
  }),

  'delete-locations': onLocator((context) => context.strike(() => deleteLocations(context))),

  // An older dump would rightly lose writes. This one is taken as the server stops, and has keys added to it.
  'restore-bucket': {
    strikes: 'bucket',
    mayFail: true,
    mayRefuse: true,
    async inject(context) {
      const { deployment, target, workers, random, strike } = context;
      const master = await deployment.master(target);
      const losesLocations = random.below(3) === 0;
      await strike(async () => {
        const extras = workers.flatMap((worker) =>
          Array.from({ length: EXTRA_KEYS_EACH }, () => ({ worker, key: worker.unusedKey() })),
        );
        const direct = await deployment.connect(master.address);
        direct.send(...extras.map(({ key }) => ['RPUSH', key, key]), ['SHUTDOWN', 'SAVE', 'NOW']);
        await until(() => !master.live, { what: `${target} to stop` });
        if (losesLocations) await deleteLocations(context);
        await restartFrom(deployment, target, master, readFileSync(dumpOf(master)));
        for (const { worker, key } of extras) worker.inherit(key);
      });
    },
  },
};
