/** Asks two nodes which of them has the newer data, for when the Sentinels' epochs cannot say. */
import type { ServerAccess } from '../common/access.js';
import type { Address } from '../common/address.js';
import { infoField } from '../common/info.js';
import { ControlClient } from './control-client.js';

const REPLY_TIMEOUT_MS = 1000;

/** How a candidate relates to the master in use. */
export type NodeRelation =
  /** The candidate was promoted from the master in use, or the master in use has become its replica. */
  | 'successor'
  /** The candidate is not a master, does not answer, or was replaced by the master in use. */
  | 'unfit'
  /** The candidate is a master, and the master in use has lost the role or does not answer. */
  | 'only master'
  /** Both are masters, and neither continues the other's history. */
  | 'unrelated';

/** Compares two nodes. Each argument is a node's `INFO replication`, or empty if the node did not answer. */
export function relationOf(inUse: string, candidate: string): NodeRelation {
  const isMaster = (info: string): boolean => infoField(info, 'role') === 'master';
  const replicationId = (info: string): string | undefined => infoField(info, 'master_replid');
  const formerReplicationId = (info: string): string | undefined => infoField(info, 'master_replid2');

  if (!isMaster(candidate)) return 'unfit';
  if (inUse === '') return 'only master';
  if ([replicationId(candidate), formerReplicationId(candidate)].includes(replicationId(inUse)))
    return 'successor';
  if (!isMaster(inUse)) return 'only master';
  return formerReplicationId(inUse) === replicationId(candidate) ? 'unfit' : 'unrelated';
}

async function readReplication(node: Address, access: ServerAccess): Promise<string> {
  const client = new ControlClient(node, access);
  const info = await client.within(REPLY_TIMEOUT_MS, client.call('INFO', 'replication')).catch(() => '');
  client.close();
  return typeof info === 'string' ? info : '';
}

export async function compareNodes(
  inUse: Address,
  candidate: Address,
  access: ServerAccess,
): Promise<NodeRelation> {
  return relationOf(
    ...(await Promise.all([readReplication(inUse, access), readReplication(candidate, access)])),
  );
}
