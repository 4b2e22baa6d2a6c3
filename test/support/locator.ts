import { copyFileSync } from 'node:fs';
import { join } from 'node:path';
import { until } from './poll.js';

export const OWN = 'keyferry:v1:members:';

export const stateOf = async (deployment) =>
  JSON.parse(await deployment.direct('locator', 'GET', `${OWN}state`));

/** Waits until the deployment has a state in which the locator is trusted. */
export const repaired = (deployment, timeout = 30_000) =>
  until(
    async () => {
      const { phase, doubts } = await stateOf(deployment);
      return phase === 'serving' && doubts.length === 0;
    },
    { what: 'the repair to end', timeout },
  );

/** Sets each key to its own name. */
export const write = (client, keys) => client.pipeline(keys.map((key) => ['SET', key, key]));

export const read = (client, keys) => client.pipeline(keys.map((key) => ['GET', key]));

/** Writes keys to a bucket with no proxy and no location, each with its own name as its value. */
export const writeUnlocated = (deployment, bucket, keys) =>
  deployment.direct(bucket, 'MSET', ...keys.flatMap((key) => [key, key]));

/** The names that database 0 has in more than one bucket. */
export async function forks(deployment) {
  const all = (await Promise.all(deployment.buckets.map((name) => deployment.direct(name, 'KEYS', '*'))))
    .flat()
    .sort();
  return all.filter((key, i) => key === all[i - 1]);
}

/** Saves a dump of a master. The returned function kills the master, and starts it again from that dump. */
export async function takeDump(deployment, name) {
  const [node] = deployment.nodes(name);
  const [dump, kept] = ['dump.rdb', 'kept.rdb'].map((file) => join(node.folder, file));
  await node.call('SAVE');
  copyFileSync(dump, kept);
  return async () => {
    await node.kill();
    copyFileSync(kept, dump);
    await node.restart();
    await until(() => node.call('DBSIZE').then(() => true), { what: 'the dump to be loaded' });
  };
}

/** Flags that slow the background repair down, so that what a test sees is the work of lookups. */
export const SLOW_REPAIR = ['--maintenance-rate', '1'];

/** In multi mode, puts the first shard key in the first bucket, and so on. */
export async function spreadKeys(deployment, ...shardKeys) {
  if (deployment.mode !== 'multi') return;
  const { buckets } = deployment;
  for (const [i, key] of shardKeys.entries()) await deployment.place(key, buckets[i % buckets.length]);
}
