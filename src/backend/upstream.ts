import type { ServerAccess } from '../common/access.js';
import type { Address } from '../common/address.js';
import type { Call } from './call.js';

export interface UpstreamListener {
  upstreamChanged(): void;
  /** Restores state, such as subscriptions, on a new master. It runs before commands go to that master. */
  prepare?(): Promise<void> | undefined;
  /** Returns the unsettled calls that were routed to this upstream, except blocking calls. */
  unsettled?(): Call[];
  /** Fails every call that was routed to this upstream, because its keys may have moved. */
  abortCalls?(): void;
}

/**
 * The node to which a backend client connects: a bucket's current master, or a replica to read from. Backend
 * clients learn of failovers only through this interface.
 */
export interface Upstream {
  /** A small number that is unique in this process, for use as an array index. */
  readonly id: number;
  readonly name: string;
  readonly master: Address | undefined;
  /** Whether commands may be written now. Otherwise they wait. */
  readonly available: boolean;
  /** Whether writes must wait until a new master satisfies `min-replicas-to-write`. Reads go on. */
  readonly holdsWrites: boolean;
  /** Whether the upstream is unavailable only because the master does not answer. */
  readonly silent: boolean;
  /** The proxy's own credentials and TLS options for the node. */
  readonly access: ServerAccess;
  /** The error for commands. It is set once they may no longer wait for the upstream to become available. */
  readonly failure: string | undefined;
  /** Goes up each time the master changes. */
  readonly generation: number;
  /** Goes up each time the master changes or is found unfit. A term is the period between two such events. */
  readonly term: number;
  /** Whether the previous master was still answering when it was replaced. */
  readonly oldMasterWasAnswering: boolean;
  /** A command to send on each new connection, such as READONLY. Its reply is ignored. */
  readonly initCommand?: Buffer | undefined;

  /** Reserves room in `failover-buffer` for a command that must wait. Returns an error if it may not wait. */
  hold(bytes: number): string | undefined;
  /** Checks the master again, with a short time limit. The fields above are up to date when this resolves. */
  verify(): Promise<void>;
  /** Checks whether a connection that was opened in this term may be used. */
  confirm(term: number): Promise<boolean>;
  /** Reports NOREPLICAS. Returns true if a replica may just have been promoted, which `verify` checks. */
  refusedForReplicas?(): boolean;
  /** Reports that the watchdog has found a connection to the node dead. */
  connectionDied?(): void;
  watch(listener: UpstreamListener): void;
  unwatch(listener: UpstreamListener): void;
}

let lastId = -1;

export const nextUpstreamId = (): number => ++lastId;
