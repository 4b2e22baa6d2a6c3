/** Parses a master's INFO replication. */
import type { Address } from '../common/address.js';
import { infoField, numberedFields } from '../common/info.js';

/** A replica that is connected to the master. */
export interface Follower {
  readonly address: Address;
  /** False while the master is still sending the replica a full sync. */
  readonly online: boolean;
  /** The offset that the replica has acknowledged. */
  readonly offset: number;
  /** Seconds since its last acknowledgement. A replica sends one every second. */
  readonly lag: number;
}

/** A position in a master's replication stream. */
export interface LogPoint {
  /** The replication id. Offsets can be compared only under the same id. */
  readonly history: string | undefined;
  readonly offset: number;
}

/** A master's replication state. Its `offset` is past every write that the master has answered. */
export interface ReplicationInfo extends LogPoint {
  readonly isMaster: boolean;
  /** The last position that this master received from the master it replaced. */
  readonly inherited: LogPoint;
  readonly followers: readonly Follower[];
}

export function parseReplication(info: string): ReplicationInfo {
  return {
    isMaster: infoField(info, 'role') === 'master',
    history: infoField(info, 'master_replid'),
    offset: Number(infoField(info, 'master_repl_offset')),
    inherited: {
      history: infoField(info, 'master_replid2'),
      offset: Number(infoField(info, 'second_repl_offset')) - 1,
    },
    followers: [...numberedFields(info, 'slave').values()].map(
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
export function contains(master: ReplicationInfo, { history, offset }: LogPoint): boolean {
  return [master, master.inherited].some((end) => end.history === history && end.offset >= offset);
}

/** Returns the replicas that have acknowledged `offset`. WAIT counts the same replicas. */
export function followersAt({ followers }: ReplicationInfo, offset: number): Follower[] {
  return followers.filter((follower) => follower.online && follower.offset >= offset);
}
