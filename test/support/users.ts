import { RespError } from './resp.js';

export const OWN_USER = ['--redis-username', 'keyferry', '--redis-password', 'own'];

let count = 0;
/** A name that no test has used. */
export const fresh = (prefix) => `${prefix}:${++count}`;

/** Gives every node of the rig a user, and so works whoever is master. */
export function setUser(rig, name, ...rules) {
  const nodes = [...rig.buckets, ...(rig.mode === 'multi' ? ['locator'] : [])].flatMap((it) =>
    rig.topology.nodes(it),
  );
  return Promise.all(nodes.map((node) => node.call('ACL', 'SETUSER', name, 'reset', 'on', '>own', ...rules)));
}

/** A client that is logged in as a new user with these rules. */
export async function clientWith(rig, proxy, ...rules) {
  const user = fresh('user').replace(':', '-');
  await setUser(rig, user, ...rules);
  return Object.assign(await logIn(rig, proxy.address, user), { user });
}

export async function logIn(rig, address, user) {
  const client = await rig.connect(address);
  await client.call('AUTH', user, 'own');
  return client;
}

/** Each reply, with only the first word of an error. */
export const codes = (replies) =>
  replies.map((it) => (it instanceof RespError ? it.message.split(' ')[0] : it));
