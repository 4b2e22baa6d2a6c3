/** Parses a master's INFO replication. */
import type { Address } from '../common/address.js';
import { infoField, numberedFields } from '../common/info.js';

/** A replica that is connected to the master. */
export interface ConnectedReplica {
  readonly address: Address;
  /** False while the master is still sending the replica a full sync. */
  readonly online: boolean;
  /** The offset that the replica has acknowledged. */
  readonly offset: number;
  /** Seconds since its last acknowledgement. A replica sends one every second. */
  readonly lag: number;
}

/** A position in a master's replication stream. */
export interface ReplicationPosition {
  /** The replication id. Offsets can be compared only under the same id. */
  readonly replicationId: string | undefined;
  readonly offset: number;
}

/** A master's replication state. Its `offset` is past every write that the master has answered. */
export interface ReplicationInfo extends ReplicationPosition {
  readonly isMaster: boolean;
  /** The last position that this master received from the master it replaced. */
  readonly inherited: ReplicationPosition;
  readonly replicas: readonly ConnectedReplica[];
}

export function parseReplication(info: string): ReplicationInfo {
  return {
    isMaster: infoField(info, 'role') === 'master',
    replicationId: infoField(info, 'master_replid'),
    offset: Number(infoField(info, 'master_repl_offset')),
    inherited: {
      replicationId: infoField(info, 'master_replid2'),
      offset: Number(infoField(info, 'second_repl_offset')) - 1,
    },
    replicas: [...numberedFields(info, 'slave').values()].map(
      ({ ip: host = '', port, state, offset, lag }) => ({
        address: { host, port: Number(port) },
        online: state === 'online',
        offset: Number(offset),
        lag: Number(lag),
      }),
    ),
  };
}

/** Whether a master has all writes up to a position, which may be in its predecessor's stream. */
export function hasWritesUpTo(
  master: ReplicationInfo,
  { replicationId, offset }: ReplicationPosition,
): boolean {
  return [master, master.inherited].some(
    (end) => end.replicationId === replicationId && end.offset >= offset,
  );
}

/** Returns the replicas that have acknowledged `offset`. WAIT counts the same replicas. */
export function replicasAtOffset({ replicas }: ReplicationInfo, offset: number): ConnectedReplica[] {
  return replicas.filter((replica) => replica.online && replica.offset >= offset);
}
