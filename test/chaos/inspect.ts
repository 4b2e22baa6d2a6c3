/** Reads what the servers hold, and what the proxies return for it. */
import { Doubts } from '../../src/routing/locator/state/doubts.js';
import { parseState, type State } from '../../src/routing/locator/state/state.js';
import type { Deployment } from '../support/deployment.js';
import { RespError } from '../support/resp.js';
import type { Outcome, Reading } from './history.js';
import { shardKeyOf } from './keys.js';
import type { ProxyProcess } from './proxies.js';

const PIPELINE = 200;

export async function stateOf(deployment: Deployment): Promise<State | undefined> {
  const json = await deployment.direct('locator', 'GET', 'keyferry:v1:members:state');
  return json === null ? undefined : parseState(json);
}

/** The reasons for which the locator is in doubt now. */
export async function doubtsOf(deployment: Deployment): Promise<string[]> {
  const state = await stateOf(deployment);
  if (state === undefined) return ['the locator has no state'];
  const reasons = [...state.doubts, ...new Doubts(state).all].map(({ reason }) => reason);
  return [...new Set(reasons), ...(state.phase === 'serving' ? [] : [`the phase is ${state.phase}`])];
}

export const homesOf = (deployment: Deployment, keys: readonly string[]): Promise<(string | null)[]> =>
  deployment.direct('locator', 'MGET', ...keys.map((key) => `loc:${shardKeyOf(key)}`));

const listsIn = (client, keys: readonly string[]) =>
  client.pipeline(keys.map((key) => ['LRANGE', key, 0, -1]));

/** Reads the outcome of each key in `used`, and of any other key that the buckets hold. */
export async function readOutcomes(
  deployment: Deployment,
  used: readonly string[],
): Promise<Map<string, Outcome>> {
  const held = new Map<string, Map<string, string[]>>();
  for (const bucket of deployment.buckets) {
    const client = await deployment.connect((await deployment.master(bucket)).address);
    const names = await client.call('KEYS', '*');
    const lists = await listsIn(client, names);
    held.set(bucket, new Map(names.map((name, i) => [name, lists[i]])));
  }
  const keys = [...new Set([...used, ...[...held.values()].flatMap((lists) => [...lists.keys()])])];
  const homes = await homesOf(deployment, keys);
  return new Map(
    keys.map((key, i) => {
      const holders = deployment.buckets.filter((bucket) => held.get(bucket).has(key));
      const shown = holders.includes(homes[i]) ? homes[i] : holders[0];
      return [key, { tokens: held.get(shown)?.get(key) ?? [], holders, home: homes[i] }];
    }),
  );
}

export async function readThrough(proxy: ProxyProcess, keys: readonly string[]): Promise<Reading['lists']> {
  const client = await proxy.connect();
  const lists = new Map();
  for (let first = 0; first < keys.length; first += PIPELINE) {
    const replies = await listsIn(client, keys.slice(first, first + PIPELINE));
    for (const [i, reply] of replies.entries())
      lists.set(keys[first + i], reply instanceof RespError ? reply.message : reply);
  }
  return lists;
}
