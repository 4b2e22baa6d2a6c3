import type { Login } from '../backend/connection-settings.js';
import type { Activity } from '../metrics/activity.js';
import type { Metrics } from '../metrics/metrics.js';

/** Which clients a CLIENT command is about. A client must fit every entry. */
export type ClientFilter =
  | readonly ['id', readonly number[]]
  | readonly ['type' | 'addr' | 'laddr' | 'user', string]
  | readonly ['maxage', number];

/** A client's id, and its line of CLIENT LIST. */
export type ClientLine = readonly [id: number, line: string];

/** The other workers behind the same port, which together with this one must look like one server. */
export interface OtherWorkers {
  /** This worker's place among them, from 0. */
  readonly index: number;

  /** The id for a new client, or undefined when all the workers together have max-clients. */
  allocateClientId(): Promise<number | undefined>;
  releaseClientId(id: number): void;
  hasClient(id: number): Promise<boolean>;

  /** These two throw a ReplyError when a worker does not answer. */
  listClients(filters: readonly ClientFilter[]): Promise<ClientLine[]>;
  killClients(filters: readonly ClientFilter[]): Promise<number>;
  /** `login` is that of the client who asks. */
  unblockClient(id: number, login: Login | undefined, withError: boolean): Promise<boolean>;
  /** Passes on an invalidation for CLIENT TRACKING REDIRECT. False when there is no such client. */
  invalidate(id: number, frame: Buffer): Promise<boolean>;

  /** These two cover this worker too. */
  metrics(): Promise<Metrics>;
  activity(): Promise<Activity[]>;
}
