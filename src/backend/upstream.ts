import type { ServerAccess } from '../common/access.js';
import type { Address } from '../common/address.js';
import type { Call } from './call.js';

export interface UpstreamListener {
  upstreamChanged(): void;
  /** Called when a master has been found and before commands go to it, to restore what it must have by then. */
  prepare?(): Promise<void> | undefined;
  /** The calls that were routed here and are not settled, other than those that wait for something to happen. */
  unsettled?(): Call[];
  /** Fails every call that was routed here, since it may have been routed wrongly. */
  abortCalls?(): void;
}

/** Which node a bucket is: all that the data path knows of Sentinel. */
export interface Upstream {
  /** A small number, unique in this process, to index arrays with. */
  readonly id: number;
  readonly name: string;
  readonly master: Address | undefined;
  /** Commands may be written now. Otherwise they wait. */
  readonly available: boolean;
  /** It is available for reads, while writes wait until a new master has the replicas that it insists on. */
  readonly holdsWrites: boolean;
  /** It is unavailable only because the master does not answer. */
  readonly silent: boolean;
  /** The proxy's own access to the node. */
  readonly access: ServerAccess;
  /** The error for commands, once they have waited as long as they may. */
  readonly failure: string | undefined;
  /** Goes up each time the master is another node. */
  readonly generation: number;
  /** Goes up each time the master is another node or is found unfit. */
  readonly term: number;
  /** The previous master was still answering when it was replaced. */
  readonly handedOver: boolean;
  /** A command that each new connection starts with, whatever its reply. */
  readonly greeting?: Buffer | undefined;

  /** Reserves room for a command that must wait. Returns the error for it when it may not. */
  hold(bytes: number): string | undefined;
  /** Checks the master again. The fields above are up to date when this resolves, which is always soon. */
  verify(): Promise<void>;
  /** Whether a connection that was opened in this term may be used. */
  confirm(term: number): Promise<boolean>;
  /** The master has said NOREPLICAS. Returns true when its replica may just have been promoted, which `verify` finds out. */
  refusedForReplicas?(): boolean;
  /** A connection to the node was found dead. */
  connectionDied?(): void;
  watch(listener: UpstreamListener): void;
  unwatch(listener: UpstreamListener): void;
}

let lastId = -1;

export const nextUpstreamId = (): number => ++lastId;
