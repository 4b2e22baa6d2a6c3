import { RespError } from './resp.js';

export const OWN_USER = ['--redis-username', 'keyferry', '--redis-password', 'own'];

let count = 0;
/** A name that no test has used. */
export const uniqueName = (prefix) => `${prefix}:${++count}`;

/** Creates a user on every node of the deployment, so that the user exists whichever node is master. */
export function setUser(deployment, name, ...rules) {
  const nodes = deployment.masterNames.flatMap((it) => deployment.nodes(it));
  return Promise.all(nodes.map((node) => node.call('ACL', 'SETUSER', name, 'reset', 'on', '>own', ...rules)));
}

/** A client that is logged in as a new user with these rules. */
export async function clientWith(deployment, proxy, ...rules) {
  const user = uniqueName('user').replace(':', '-');
  await setUser(deployment, user, ...rules);
  return Object.assign(await logIn(deployment, proxy.address, user), { user });
}

export async function logIn(deployment, address, user) {
  const client = await deployment.connect(address);
  await client.call('AUTH', user, 'own');
  return client;
}

/** Each reply, with only the first word of an error. */
export const codes = (replies) =>
  replies.map((it) => (it instanceof RespError ? it.message.split(' ')[0] : it));
