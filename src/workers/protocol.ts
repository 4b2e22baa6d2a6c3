/** The calls between the primary and its workers. Workers reach one another only through the primary. */
import type { Login } from '../backend/connection-settings.js';
import type { ListenAddress } from '../common/address.js';
import type { ProxyOptions, ReloadableOptions } from '../common/options.js';
import type { ClientFilter, ClientLine } from '../handlers/other-workers.js';
import type { Activity } from '../metrics/activity.js';
import type { Metrics } from '../metrics/metrics.js';

export interface Assignment {
  readonly options: Omit<ProxyOptions, 'log'> & { readonly worker: NonNullable<ProxyOptions['worker']> };
  readonly logLevel: string;
  /** The shutdown deadline that applies when the worker itself receives a signal. */
  readonly shutdownMs: number;
}

export interface Addresses {
  readonly address: ListenAddress;
  readonly httpAddress: ListenAddress | undefined;
}

/** The methods that a worker offers to the other workers. */
export interface SiblingMethods {
  listClients(filters: readonly ClientFilter[]): ClientLine[];
  killClients(filters: readonly ClientFilter[]): number;
  unblockClient(id: number, login: Login | undefined, withError: boolean): Promise<boolean>;
  invalidate(id: number, frame: Buffer): boolean;
  /** Remembers a script that another worker has accepted. Undefined stands for SCRIPT FLUSH. */
  followScript(body: Buffer | undefined): void;
  /** Sends all of this worker's scripts to the other workers. Called when a worker is added. */
  shareScripts(): void;
  bufferedElsewhere(bytes: number): void;
  metrics(): Metrics;
  activity(): Activity;
}

export interface WorkerMethods extends SiblingMethods {
  /** Resolves when the worker is listening. The other methods may be called without waiting for this result. */
  start(assignment: Assignment): Promise<Addresses>;
  whenReady(): Promise<void>;
  reload(options: ReloadableOptions): Promise<void>;
  setLogLevel(level: string): void;
  /** Drains the clients, and ends the process. */
  stop(deadlineMs: number): void;
}

/** The methods that the primary offers to a worker. Most of them call the other workers. */
export interface CoordinatorMethods {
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

export interface PrimaryMethods extends CoordinatorMethods {
  /** Reports that the worker has loaded its code, and can receive calls. */
  awake(): void;
}
