import { until } from './poll.js';

/** How often the masters have run a command, in all. */
export async function callsOf(deployment, command, names = deployment.buckets) {
  const infos = await Promise.all(names.map((name) => deployment.direct(name, 'INFO', 'commandstats')));
  return infos.reduce(
    (sum, info) => sum + Number(new RegExp(`cmdstat_${command}:calls=(\\d+)`).exec(info)?.[1] ?? 0),
    0,
  );
}

/** The lines of CLIENT LIST, from all the buckets. */
export async function backendClients(deployment) {
  const lists = await Promise.all(
    deployment.buckets.map((name) => deployment.direct(name, 'CLIENT', 'LIST')),
  );
  return lists.join('').trim().split('\n');
}

/** CLIENT PAUSE also blocks Sentinel, at its next PUBLISH. */
const isBlockedClient = (line) => / flags=b/.test(line) && !/ name=sentinel-/.test(line);

/** Waits until the buckets have this many blocked clients in all, not counting Sentinel. */
export const untilBlocked = (deployment, count) =>
  until(async () => (await backendClients(deployment)).filter(isBlockedClient).length === count);
