import type { Login } from '../backend/connection-settings.js';
import type { Activity } from '../metrics/activity.js';
import type { Metrics } from '../metrics/metrics.js';

/** One condition of CLIENT LIST or CLIENT KILL. A client must match every condition. */
export type ClientFilter =
  | readonly ['id', readonly number[]]
  | readonly ['type' | 'addr' | 'laddr' | 'user', string]
  | readonly ['maxage', number];

/** A client's id, and its line of CLIENT LIST. */
export type ClientLine = readonly [id: number, line: string];

/** The other workers behind the same port, which together with this one must look like one server. */
export interface OtherWorkers {
  /** This worker's index among all workers, from 0. */
  readonly index: number;

  /** Returns the id for a new client, or undefined when the workers together have reached `max-clients`. */
  allocateClientId(): Promise<number | undefined>;
  releaseClientId(id: number): void;
  hasClient(id: number): Promise<boolean>;

  /** `listClients` and `killClients` reject with a ReplyError when a worker does not answer. */
  listClients(filters: readonly ClientFilter[]): Promise<ClientLine[]>;
  killClients(filters: readonly ClientFilter[]): Promise<number>;
  /** Runs CLIENT UNBLOCK in the client's worker. `login` belongs to the client that sent the command. */
  unblockClient(id: number, login: Login | undefined, withError: boolean): Promise<boolean>;
  /** Passes on an invalidation for CLIENT TRACKING REDIRECT. Returns false when there is no such client. */
  invalidate(id: number, frame: Buffer): Promise<boolean>;

  /** `metrics` and `activity` cover all workers, including this worker. */
  metrics(): Promise<Metrics>;
  activity(): Promise<Activity[]>;
}
