import { expect } from 'vitest';
import { until } from './poll.js';

/** Makes a replica lag by pausing it. A paused replica applies nothing from its master, but answers Sentinel. */
export const lag = (replica) => replica.call('CLIENT', 'PAUSE', 60_000, 'WRITE');

export const catchUp = (replica) => replica.call('CLIENT', 'UNPAUSE');

/** Runs `work` while the replicas lag. */
export async function lagging(replicas, work) {
  await Promise.all(replicas.map(lag));
  try {
    return await work();
  } finally {
    await Promise.all(replicas.map(catchUp));
  }
}

/** Breaks a replica's link, and keeps it broken by making the replica log in as a user that the master lacks. */
export async function cutOff(replica) {
  await replica.call('CONFIG', 'SET', 'masteruser', 'nobody', 'masterauth', 'nothing');
  await replica.call('CLIENT', 'KILL', 'TYPE', 'master');
}

export async function reconnect(replica) {
  await replica.call('CONFIG', 'SET', 'masteruser', '', 'masterauth', '');
  await until(async () => (await replica.info('replication')).master_link_status === 'up');
}

/** Changes a replica's settings, and returns once the Sentinel has read them. */
export async function configure(deployment, name, replica, { priority = 100, announced = true }) {
  const [sentinel] = deployment.sentinels;
  await replica.call(
    'CONFIG',
    'SET',
    'replica-priority',
    priority,
    'replica-announced',
    announced ? 'yes' : 'no',
  );
  const wanted = new RegExp(
    `tcp_port:${replica.address.port}\\r.*slave_priority:${priority}\\r.*replica_announced:${Number(announced)}`,
    's',
  );
  await sentinel.call('SENTINEL', 'DEBUG', 'info-period', 100);
  await until(async () => wanted.test(await cachedInfo(sentinel, name, replica)));
  // Sentinel promotes no replica whose INFO is older than three periods, and asks only once a second in a failover.
  await sentinel.call('SENTINEL', 'DEBUG', 'info-period', 2000);
}

async function cachedInfo(sentinel, name, { address }) {
  const [, entries] = await sentinel.call('SENTINEL', 'INFO-CACHE', name);
  return entries.map(([, info]) => info).find((info) => info?.includes(`tcp_port:${address.port}\r`)) ?? '';
}

/** Gives every node a user, and returns a client of the proxy that is logged in as that user. */
export async function clientAs(deployment, proxy, user, rules) {
  for (const node of deployment.buckets.flatMap((name) => deployment.nodes(name)))
    await node.call('ACL', 'SETUSER', user, 'reset', 'on', '>secret', ...rules.split(' '));
  const client = await proxy.connect();
  expect(await client.call('AUTH', user, 'secret')).toBe('OK');
  return client;
}
