import { type Address, formatAddress, sameAddress } from '../../common/address.js';
import { fieldsOf } from '../../topology/control-client.js';
import type { RedisNode } from './node.js';

type Fields = Record<string, string | undefined>;

const addressOf = (fields: Fields): Address => ({ host: String(fields.ip), port: Number(fields.port) });

/** What one Sentinel reports about one master. */
export interface MasterView {
  readonly address: Address;
  readonly epoch: number;
  readonly flags: string;
  readonly peers: number;
}

export async function viewOf(sentinel: RedisNode, name: string): Promise<MasterView> {
  const fields = fieldsOf(await sentinel.call<string[]>('SENTINEL', 'MASTER', name));
  // During a failover `SENTINEL MASTER` pairs the new epoch with the old address.
  const [host, port] = await sentinel.call<[string, string]>('SENTINEL', 'GET-MASTER-ADDR-BY-NAME', name);
  return {
    address: { host, port: Number(port) },
    epoch: Number(fields['config-epoch']),
    flags: String(fields.flags),
    peers: Number(fields['num-other-sentinels']),
  };
}

/** Throws an error that names the problem, unless all `replicas` are in sync with `master`. */
export async function checkReplication(master: RedisNode, replicas: readonly RedisNode[]): Promise<void> {
  const { role } = await master.info('replication');
  if (role !== 'master') throw new Error(`${formatAddress(master.address)} is not a master`);
  for (const replica of replicas) {
    const info = await replica.info('replication');
    if (Number(info.master_port) !== master.address.port || info.master_link_status !== 'up') {
      throw new Error(`${formatAddress(replica.address)} is not in sync with the master`);
    }
  }
}

/** Throws an error that names the problem, unless `sentinel` could start a failover to any of `replicas`. */
export async function checkSentinel(
  sentinel: RedisNode,
  name: string,
  expected: { master: RedisNode; replicas: readonly RedisNode[]; peers: number },
): Promise<void> {
  const fail = (problem: string): never => {
    throw new Error(`the Sentinel on ${formatAddress(sentinel.address)} ${problem}`);
  };
  const view = await viewOf(sentinel, name);
  if (!sameAddress(view.address, expected.master.address)) fail('names another master');
  if (view.flags !== 'master') fail(`flags the master as ${view.flags}`);
  if (view.peers < expected.peers) fail('does not know all its peers');

  const known = (await sentinel.call<string[][]>('SENTINEL', 'REPLICAS', name)).map(fieldsOf);
  for (const { address } of expected.replicas) {
    const replica = known.find((fields) => sameAddress(addressOf(fields), address));
    // The run ID comes with the first INFO, without which Sentinel does not promote a replica.
    if (!replica?.runid) fail(`has not heard from ${formatAddress(address)}`);
    if (replica?.flags !== 'slave') fail(`flags ${formatAddress(address)} as ${replica?.flags}`);
  }
}

/** Demotes a former master as Sentinel would, but without Sentinel's wait of ten seconds or more. */
export async function demote(node: RedisNode, master: Address): Promise<void> {
  await node.call('REPLICAOF', master.host, master.port);
  await node.call('CONFIG', 'REWRITE');
  await node.call('CLIENT', 'KILL', 'TYPE', 'normal');
  await node.call('CLIENT', 'KILL', 'TYPE', 'pubsub');
}
