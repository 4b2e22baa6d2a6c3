/** Reads the proxies that are registered in the locator. */
import type { ProxyDescription } from '../routing/locator/state/state.js';
import type { Deployment } from './deployment.js';

/** A proxy counts as alive for this long after a heartbeat. It sends several heartbeats a second. */
export const ALIVE_MS = 3000;

export interface ProxyStatus extends ProxyDescription {
  readonly id: string;
  readonly silentMs: number;
  readonly alive: boolean;
}

export function readProxies({ topology, locator }: Deployment): Promise<ProxyStatus[]> {
  return topology.control(locator.server, 'moves').run(async (redis) => {
    const [proxies, heartbeats, [seconds, micros]] = await Promise.all([
      redis.hgetall(locator.layout.own('proxies')),
      redis.hgetall(locator.layout.own('heartbeats')),
      redis.time(),
    ]);
    const now = Number(seconds) * 1000 + Math.floor(Number(micros) / 1000);
    return Object.entries(proxies).map(([id, description]) => {
      const silentMs = now - Number(heartbeats[id] ?? 0);
      return { id, ...(JSON.parse(description) as ProxyDescription), silentMs, alive: silentMs < ALIVE_MS };
    });
  });
}
