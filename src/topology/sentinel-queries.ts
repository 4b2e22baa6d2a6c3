/** What one Sentinel says, read into plain records. */
import type { Address } from '../common/address.js';
import { type ControlClient, fieldsOf } from './control-client.js';

export interface MasterReport {
  readonly address: Address;
  readonly epoch: number;
  /** This Sentinel has begun a failover and has not promoted a replica yet. */
  readonly failingOver: boolean;
  readonly downAfterMs: number;
}

export interface ReplicaReport {
  readonly address: Address;
  /** Sentinel would consider it in a failover. */
  readonly promotable: boolean;
  /** It was following its master when Sentinel last asked, which may be ten seconds ago. */
  readonly linked: boolean;
}

/** Sentinel passes over a replica that has not answered a ping for this long. */
const PROMOTABLE_SILENCE_MS = 5000;

type Fields = Record<string, string | undefined>;

async function list(sentinel: ControlClient, ...args: string[]): Promise<Fields[]> {
  return (await sentinel.call<string[][]>('SENTINEL', ...args)).map(fieldsOf);
}

const addressOf = (fields: Fields): Address => ({ host: fields.ip ?? '', port: Number(fields.port) });

async function masterReport(sentinel: ControlClient, fields: Fields): Promise<[string, MasterReport]> {
  const name = fields.name ?? '';
  const state = fields['failover-state'];
  const promoted = state === 'reconf_slaves' || state === 'update_config';
  let address = addressOf(fields);
  // From the promotion until +switch-master, the leader lists the new epoch with the old address.
  if (promoted) {
    const [host, port] = await sentinel.call<[string, string]>('SENTINEL', 'get-master-addr-by-name', name);
    address = { host, port: Number(port) };
  }
  const epoch = Number(fields['config-epoch']);
  const downAfterMs = Number(fields['down-after-milliseconds']);
  return [name, { address, epoch, failingOver: state !== undefined && !promoted, downAfterMs }];
}

export async function readMasters(sentinel: ControlClient): Promise<Map<string, MasterReport>> {
  const masters = await list(sentinel, 'masters');
  return new Map(await Promise.all(masters.map((fields) => masterReport(sentinel, fields))));
}

export async function readPeers(sentinel: ControlClient, name: string): Promise<Address[]> {
  return (await list(sentinel, 'sentinels', name)).map(addressOf).filter(({ port }) => port > 0);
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
