/** Each master of a run has two replicas: one that Sentinel can promote, and a backup of priority 0. */
import { fieldsOf } from '../../src/topology/control-client.js';
import type { Deployment } from '../support/deployment.js';
import { until } from '../support/poll.js';
import type { RedisNode } from '../support/topology.js';

const DEFAULT_INFO_PERIOD_MS = 10_000;

export const liveSentinels = (deployment: Deployment): RedisNode[] =>
  deployment.sentinels.filter(({ live }) => live);

export const backupOf = (deployment: Deployment, name: string): RedisNode => deployment.nodes(name).at(-1);

export async function promotableOf(deployment: Deployment, name: string): Promise<RedisNode> {
  return (await deployment.topology.replicas(name)).find((node) => node !== backupOf(deployment, name));
}

/** What each live Sentinel says of each replica. */
export async function replicaReports(deployment: Deployment, name: string) {
  const lists = await Promise.all(
    liveSentinels(deployment).map((it) => it.call<[]>('SENTINEL', 'REPLICAS', name)),
  );
  return lists.flat().map(fieldsOf);
}

/** Gives each backup its priority, and returns once every Sentinel has read that. */
export async function setUpBackups(deployment: Deployment, names: readonly string[]): Promise<void> {
  const pollEvery = (ms: number) =>
    Promise.all(liveSentinels(deployment).map((it) => it.call('SENTINEL', 'DEBUG', 'info-period', ms)));
  for (const name of names) {
    await backupOf(deployment, name).call('CONFIG', 'SET', 'replica-priority', 0);
    await backupOf(deployment, name).call('CONFIG', 'REWRITE');
  }
  await pollEvery(100);
  for (const name of names) {
    const isKnown = async () =>
      (await replicaReports(deployment, name)).filter((fields) => fields['slave-priority'] === '0').length ===
      liveSentinels(deployment).length;
    await until(isKnown, { what: `every Sentinel to know the backup of ${name}` });
  }
  await pollEvery(DEFAULT_INFO_PERIOD_MS);
}
