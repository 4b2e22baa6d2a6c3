/** Parses CLUSTER NODES, and merges the replies of several nodes into one view of the cluster. */
import type { Address } from '../common/address.js';

export const SLOTS = 16384;

export interface ClusterNode {
  readonly id: string;
  readonly ip: string;
  readonly port: number;
  /** Empty unless the node announces a host name. */
  readonly hostname: string;
  /** The id of its master, or undefined for a master. */
  readonly masterId: string | undefined;
  readonly epoch: number;
  readonly failed: boolean;
  /** Whether this line is the answering node's description of itself (the `myself` flag). */
  readonly own: boolean;
  /** The node's hash slots, as inclusive ranges. */
  readonly slots: readonly (readonly [number, number])[];
  /** Whether the node is migrating or importing a hash slot. Only the node's own line shows this. */
  readonly migrating: boolean;
  /** The hash slots that the node is migrating away. Only the node's own line shows them. */
  readonly outgoingSlots: readonly number[];
  /**
   * How many keys of the `outgoingSlots` are still on the node, or NaN if it refuses to count. The number only falls.
   */
  readonly keysToMigrate: number;
}

/**
 * Parses the reply of the node at `asked`. That address is needed because a node that has met no other node
 * does not know its own.
 */
export function parseNodes(text: string, asked: Address): ClusterNode[] {
  return text.split('\n').flatMap((line): ClusterNode | [] => {
    const [id, endpoint, flagList, masterId, , , epoch, , ...slots] = line.trim().split(' ');
    const [, ip, port, hostname] = /^([^@]*):(\d+)(?:@\d+)?(?:,([^,]*))?/.exec(endpoint ?? '') ?? [];
    const flags = flagList?.split(',') ?? [];
    const own = flags.includes('myself');
    if (!id || port === undefined || flags.includes('handshake') || (!ip && !own)) return [];
    const ranges = slots.filter((slot) => !slot.startsWith('[')).map((range) => range.split('-').map(Number));
    return {
      id,
      ip: ip || asked.host,
      port: Number(port),
      hostname: hostname ?? '',
      masterId: flags.includes('master') ? undefined : masterId,
      epoch: Number(epoch),
      failed: flags.includes('fail'),
      own,
      slots: ranges.map(([first, last]) => [first as number, last ?? (first as number)] as const),
      migrating: ranges.length < slots.length,
      outgoingSlots: slots.flatMap((slot) => /^\[(\d+)->-/.exec(slot)?.[1] ?? []).map(Number),
      keysToMigrate: 0,
    };
  });
}

export interface ClusterView {
  readonly nodes: ReadonlyMap<string, ClusterNode>;
  /** The master of each hash slot, or undefined if no master claims the slot. */
  readonly owners: readonly (ClusterNode | undefined)[];
}

/**
 * Prefers a node's description of itself, unless the node has been promoted since it answered. Its old master may have
 * answered after the promotion, and the two own lines would give the shard two replicas and no master.
 */
function isBetter(line: ClusterNode, known: ClusterNode): boolean {
  if (line.own === known.own) return line.own || line.epoch > known.epoch;
  const [own, heard] = line.own ? [line, known] : [known, line];
  const promotedSince = own.masterId !== undefined && heard.slots.length > 0 && heard.epoch > own.epoch;
  return line === (promotedSince ? heard : own);
}

/** Merges the replies of several nodes. If two masters claim a hash slot, the later epoch wins. */
export function mergeReports(reports: readonly (readonly ClusterNode[])[]): ClusterView {
  const nodes = new Map<string, ClusterNode>();
  for (const node of reports.flat()) {
    const known = nodes.get(node.id);
    if (known === undefined || isBetter(node, known)) nodes.set(node.id, node);
  }
  const owners = new Array<ClusterNode | undefined>(SLOTS).fill(undefined);
  for (const node of [...nodes.values()].sort((a, b) => a.epoch - b.epoch)) {
    if (node.masterId === undefined)
      for (const [first, last] of node.slots) owners.fill(node, first, last + 1);
  }
  return { nodes, owners };
}
