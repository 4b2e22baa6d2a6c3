/** Each master of a run has two replicas: one that Sentinel can promote, and a backup of priority 0. */
import { fieldsOf } from '../../src/topology/control-client.js';
import type { Rig } from '../support/deployment.js';
import { until } from '../support/poll.js';
import type { RedisNode } from '../support/topology.js';

const DEFAULT_INFO_PERIOD_MS = 10_000;

export const liveSentinels = (rig: Rig): RedisNode[] => rig.topology.sentinels.filter(({ live }) => live);

export const backupOf = (rig: Rig, name: string): RedisNode => rig.topology.nodes(name).at(-1);

export async function promotableOf(rig: Rig, name: string): Promise<RedisNode> {
  return (await rig.topology.replicas(name)).find((node) => node !== backupOf(rig, name));
}

/** What each live Sentinel says of each replica. */
export async function replicaReports(rig: Rig, name: string) {
  const lists = await Promise.all(liveSentinels(rig).map((it) => it.call<[]>('SENTINEL', 'REPLICAS', name)));
  return lists.flat().map(fieldsOf);
}

/** Gives each backup its priority, and returns once every Sentinel has read that. */
export async function setUpBackups(rig: Rig, names: readonly string[]): Promise<void> {
  const pollEvery = (ms: number) =>
    Promise.all(liveSentinels(rig).map((it) => it.call('SENTINEL', 'DEBUG', 'info-period', ms)));
  for (const name of names) {
    await backupOf(rig, name).call('CONFIG', 'SET', 'replica-priority', 0);
    await backupOf(rig, name).call('CONFIG', 'REWRITE');
  }
  await pollEvery(100);
  for (const name of names) {
    const isKnown = async () =>
      (await replicaReports(rig, name)).filter((fields) => fields['slave-priority'] === '0').length ===
      liveSentinels(rig).length;
    await until(isKnown, { what: `every Sentinel to know the backup of ${name}` });
  }
  await pollEvery(DEFAULT_INFO_PERIOD_MS);
}
