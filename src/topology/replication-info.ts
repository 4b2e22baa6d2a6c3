/** A master's INFO replication, read into plain records. */

import type { Address } from '../common/address.js';
import { infoField, numberedFields } from '../common/info.js';

/** A replica that is connected to the master. */
export interface Follower {
  readonly address: Address;
  /** False while the master is still sending it a full copy. */
  readonly online: boolean;
  /** The offset that it has acknowledged. */
  readonly offset: number;
  /** Seconds since its last acknowledgement. A replica sends one every second. */
  readonly lag: number;
}

/** A place in a master's log. */
export interface LogPoint {
  /** The replication id. Offsets compare only within one. */
  readonly history: string | undefined;
  readonly offset: number;
}

/** Its point is the end of the log, which is past every write that the master has answered. */
export interface ReplicationInfo extends LogPoint {
  readonly isMaster: boolean;
  /** The last point that it had of the master that it took over from. */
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

/** Whether a master has all the writes up to a point, which may be one in its predecessor's log. */
export function contains(master: ReplicationInfo, { history, offset }: LogPoint): boolean {
  return [master, master.inherited].some((end) => end.history === history && end.offset >= offset);
}

/** The replicas that have acknowledged the log up to `offset`. They are the ones that WAIT counts. */
export function followersAt({ followers }: ReplicationInfo, offset: number): Follower[] {
  return followers.filter((follower) => follower.online && follower.offset >= offset);
}
