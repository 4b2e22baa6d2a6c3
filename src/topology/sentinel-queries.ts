/** Queries one Sentinel and parses its replies. */
import type { Address } from '../common/address.js';
import { type ControlClient, fieldsOf, isAccessError, isReplyError } from './control-client.js';

export interface MasterReport {
  readonly address: Address;
  readonly epoch: number;
  /** Whether this Sentinel has begun a failover and has not promoted a replica yet. */
  readonly failingOver: boolean;
  readonly downAfterMs: number;
  /** The address that the replicas are listed under. It is the old master from a promotion until +switch-master. */
  readonly listed: Address;
  /** Changes when the `PeersAndReplicas` that were read with the previous report are out of date. */
  readonly revision: string;
}

export interface Peer {
  readonly address: Address;
  /** The peer's `SENTINEL MYID`. A rebuilt Sentinel has a new ID. */
  readonly id: string;
}

/** The other Sentinels and the replicas that a Sentinel knows for one master. */
export interface PeersAndReplicas {
  readonly peers: readonly Peer[];
  readonly replicas: readonly Address[];
}

export interface ReplicaReport {
  readonly address: Address;
  /** Whether Sentinel would consider the replica in a failover. */
  readonly promotable: boolean;
  /** Whether the replica's link was up when Sentinel last asked, which may be ten seconds ago. */
  readonly linked: boolean;
}

/** Sentinel does not promote a replica that has not answered a ping for this long. */
const PROMOTABLE_SILENCE_MS = 5000;

const NOT_A_SENTINEL = "its replies are not a Sentinel's";

type Fields = Record<string, string | undefined>;

async function list(sentinel: ControlClient, ...args: string[]): Promise<Fields[]> {
  const reply = await sentinel.call('SENTINEL', ...args);
  if (!Array.isArray(reply) || !reply.every(Array.isArray)) throw new Error(NOT_A_SENTINEL);
  return reply.map(fieldsOf);
}

const addressOf = (fields: Fields): Address => ({ host: fields.ip ?? '', port: Number(fields.port) });

const isUsable = ({ host, port }: Address): boolean =>
  typeof host === 'string' && host !== '' && Number.isInteger(port) && port > 0 && port < 65_536;

async function masterReport(sentinel: ControlClient, fields: Fields): Promise<[string, MasterReport]> {
  const name = fields.name ?? '';
  const state = fields['failover-state'];
  const promoted = state === 'reconf_slaves' || state === 'update_config';
  const listed = addressOf(fields);
  let address = listed;
  // From the promotion until +switch-master, the leader lists the new epoch with the old address.
  if (promoted) {
    const [host, port] = await sentinel.call<[string, string]>('SENTINEL', 'get-master-addr-by-name', name);
    address = { host, port: Number(port) };
  }
  const epoch = Number(fields['config-epoch']);
  const downAfterMs = Number(fields['down-after-milliseconds']);
  if (!isUsable(address) || !(epoch >= 0)) throw new Error(NOT_A_SENTINEL);
  const counts = [fields['num-slaves'], fields['num-other-sentinels']];
  const revision = JSON.stringify([address, listed, epoch, counts]);
  const failingOver = state !== undefined && !promoted;
  return [name, { address, epoch, failingOver, downAfterMs, listed, revision }];
}

export async function readMasters(sentinel: ControlClient): Promise<Map<string, MasterReport>> {
  const masters = await list(sentinel, 'masters');
  return new Map(await Promise.all(masters.map((fields) => masterReport(sentinel, fields))));
}

/** Reads a master's peers and replicas. The lists are empty if the Sentinel has just dropped the master. */
export async function readPeersAndReplicas(sentinel: ControlClient, name: string): Promise<PeersAndReplicas> {
  const listed = (kind: string): Promise<Fields[]> =>
    list(sentinel, kind, name).catch((error: Error) => {
      // A denied list of peers is an error, because the peers are needed to recognise a stale Sentinel.
      const isNeeded = kind === 'sentinels' && isAccessError(error.message);
      return isReplyError(error) && !isNeeded ? [] : Promise.reject(error);
    });
  const [peers, replicas] = await Promise.all([listed('sentinels'), listed('replicas')]);
  return {
    // Sentinel gives port 0 to a peer whose address another has taken.
    peers: peers
      .map((fields) => ({ address: addressOf(fields), id: fields.runid ?? '' }))
      .filter(({ address }) => isUsable(address)),
    replicas: replicas.map(addressOf),
  };
}

export async function readReplicas(sentinel: ControlClient, name: string): Promise<ReplicaReport[]> {
  return (await list(sentinel, 'replicas', name)).map((fields) => ({
    address: addressOf(fields),
    promotable:
      !/s_down|o_down|disconnected/.test(fields.flags ?? '') &&
      fields['slave-priority'] !== '0' &&
      Number(fields['last-ok-ping-reply']) < PROMOTABLE_SILENCE_MS,
    linked: fields['master-link-status'] === 'ok',
  }));
}
