/** Asks two nodes which of them has the newer data, for when the Sentinels' epochs cannot say. */
import type { ServerAccess } from '../common/access.js';
import type { Address } from '../common/address.js';
import { infoField } from '../common/info.js';
import { ControlClient } from './control-client.js';

const REPLY_TIMEOUT_MS = 1000;

/** How a candidate relates to the master in use. */
export type Succession =
  /** The candidate was promoted from the master in use, or the master in use has become its replica. */
  | 'successor'
  /** The candidate is not a master, does not answer, or was replaced by the master in use. */
  | 'unfit'
  /** The candidate is a master, and the master in use has lost the role or does not answer. */
  | 'only master'
  /** Both are masters, and neither continues the other's history. */
  | 'unrelated';

/** Compares two nodes. Each argument is a node's `INFO replication`, or empty if the node did not answer. */
export function successionOf(inUse: string, candidate: string): Succession {
  const isMaster = (info: string): boolean => infoField(info, 'role') === 'master';
  const history = (info: string): string | undefined => infoField(info, 'master_replid');
  const formerHistory = (info: string): string | undefined => infoField(info, 'master_replid2');

  if (!isMaster(candidate)) return 'unfit';
  if (inUse === '') return 'only master';
  if ([history(candidate), formerHistory(candidate)].includes(history(inUse))) return 'successor';
  if (!isMaster(inUse)) return 'only master';
  return formerHistory(inUse) === history(candidate) ? 'unfit' : 'unrelated';
}

async function readReplication(node: Address, access: ServerAccess): Promise<string> {
  const client = new ControlClient(node, access);
  const info = await client.within(REPLY_TIMEOUT_MS, client.call('INFO', 'replication')).catch(() => '');
  client.close();
  return typeof info === 'string' ? info : '';
}

export async function askSuccession(
  inUse: Address,
  candidate: Address,
  access: ServerAccess,
): Promise<Succession> {
  return successionOf(
    ...(await Promise.all([readReplication(inUse, access), readReplication(candidate, access)])),
  );
}
