/** Reads CLUSTER NODES, and makes one picture of what several nodes say. */
import type { Address } from '../common/address.js';

export const SLOTS = 16384;

export interface ClusterNode {
  readonly id: string;
  readonly ip: string;
  readonly port: number;
  /** Empty unless it announces one. */
  readonly hostname: string;
  /** The id of its master, or undefined for a master. */
  readonly masterId: string | undefined;
  readonly epoch: number;
  readonly failed: boolean;
  /** The line is the node's own word. */
  readonly own: boolean;
  /** Inclusive ranges. */
  readonly slots: readonly (readonly [number, number])[];
  /** It is giving or taking a slot. Only its own line says so. */
  readonly migrating: boolean;
  /** The slots that it is giving away, likewise. */
  readonly leaving: readonly number[];
  /** How many keys those still have here, or NaN if it will not say. It gets no new ones. */
  readonly keysToGive: number;
}

/** `asked` is the node that answered. One that has met no other does not know its own address. */
export function parseNodes(text: string, asked: Address): ClusterNode[] {
  return text.split('\n').flatMap((line) => {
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
      leaving: slots.flatMap((slot) => /^\[(\d+)->-/.exec(slot)?.[1] ?? []).map(Number),
      keysToGive: 0,
    };
  });
}

export interface ClusterPicture {
  readonly nodes: ReadonlyMap<string, ClusterNode>;
  /** For each slot, its master, if any claims it. */
  readonly owners: readonly (ClusterNode | undefined)[];
}

/**
 * A node knows best about itself, unless it has taken over since it answered. Its old master may have answered
 * after that, and their own words would leave the shard with two replicas and no master.
 */
function isBetter(line: ClusterNode, known: ClusterNode): boolean {
  if (line.own === known.own) return line.own || line.epoch > known.epoch;
  const [own, heard] = line.own ? [line, known] : [known, line];
  const promotedSince = own.masterId !== undefined && heard.slots.length > 0 && heard.epoch > own.epoch;
  return line === (promotedSince ? heard : own);
}

/** Of two masters that claim a slot, the one with the later epoch has it. */
export function mergeReports(reports: readonly (readonly ClusterNode[])[]): ClusterPicture {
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
