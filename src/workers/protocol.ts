/** What the primary and its workers ask of each other. Workers reach one another only through the primary. */
import type { Login } from '../backend/connection-settings.js';
import type { ListenAddress } from '../common/address.js';
import type { ProxyOptions, ReloadableOptions } from '../common/options.js';
import type { ClientFilter, ClientLine } from '../handlers/other-workers.js';
import type { Activity } from '../metrics/activity.js';
import type { Metrics } from '../metrics/metrics.js';

export interface Assignment {
  readonly options: Omit<ProxyOptions, 'log'> & { readonly worker: NonNullable<ProxyOptions['worker']> };
  readonly logLevel: string;
  /** For a signal that reaches the worker itself. */
  readonly shutdownMs: number;
}

export interface Addresses {
  readonly address: ListenAddress;
  readonly httpAddress: ListenAddress | undefined;
}

/** What a worker does for the others. */
export interface SiblingMethods {
  listClients(filters: readonly ClientFilter[]): ClientLine[];
  killClients(filters: readonly ClientFilter[]): number;
  unblockClient(id: number, login: Login | undefined, withError: boolean): Promise<boolean>;
  invalidate(id: number, frame: Buffer): boolean;
  /** Undefined stands for SCRIPT FLUSH. */
  followScript(body: Buffer | undefined): void;
  /** Sends all its scripts to the others, one of which is new. */
  shareScripts(): void;
  bufferedElsewhere(bytes: number): void;
  metrics(): Metrics;
  activity(): Activity;
}

export interface WorkerMethods extends SiblingMethods {
  /** Resolves when it is listening. Anything else may be asked as soon as this has been. */
  start(assignment: Assignment): Promise<Addresses>;
  whenReady(): Promise<void>;
  reload(options: ReloadableOptions): Promise<void>;
  setLogLevel(level: string): void;
  /** Drains, and ends the process. */
  stop(deadlineMs: number): void;
}

/** What the primary does for a worker: mostly the same, with the other workers. */
export interface HubMethods {
  allocateClientId(): number | undefined;
  releaseClientId(id: number): void;
  hasClient(id: number): boolean;
  listClients(filters: readonly ClientFilter[]): Promise<ClientLine[]>;
  killClients(filters: readonly ClientFilter[]): Promise<number>;
  unblockClient(id: number, login: Login | undefined, withError: boolean): Promise<boolean>;
  invalidate(id: number, frame: Buffer): Promise<boolean>;
  shareScript(body: Buffer | undefined): void;
  buffered(bytes: number): void;
  metrics(): Promise<Metrics>;
  activity(): Promise<Activity[]>;
}

export interface PrimaryMethods extends HubMethods {
  /** The worker has loaded its code, and hears what it is sent. */
  awake(): void;
}
