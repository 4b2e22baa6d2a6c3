import type { Redis } from 'ioredis';

/**
 * Kills the connections that have one of these client names, in two rounds. A proxy uses a new connection only after an
 * older connection has answered, or after it has read the locator. The second round therefore finds what the proxy
 * opened during the first, and the proxy uses no later connection before it knows of the move.
 */
export function killNamed(redis: Redis, names: readonly string[]): Promise<void> {
  return killClients(redis, (name) => names.includes(name));
}

export async function killClients(redis: Redis, isTarget: (name: string) => boolean): Promise<void> {
  for (let round = 0; round < 2; round++) {
    const clients = ((await redis.call('CLIENT', 'LIST')) as string).matchAll(/^id=(\d+) .*? name=(\S*) /gm);
    const ids = [...clients].filter(([, , name]) => isTarget(name as string)).map(([, id]) => id as string);
    if (ids.length === 0) return;
    await Promise.all(ids.map((id) => redis.call('CLIENT', 'KILL', 'ID', id)));
  }
}
