import type { Address } from '../../common/address.js';

import type { Driver } from './driver.js';
import { processDriver } from './process-driver.js';

/** The paths of PEM files. Nodes also present the certificate when they connect to each other. */
export interface TlsFiles {
  readonly ca: string;
  readonly cert: string;
  readonly key: string;
  /** Whether to refuse clients that present no certificate signed by `ca`. */
  readonly requireClientCert?: boolean | undefined;
}

export interface Settings {
  readonly buckets: readonly string[];
  readonly locator: string | undefined;
  /** The number of replicas of each master, including the locator. */
  readonly replicas: number;
  /** The number of Sentinels. The quorum is a majority of them. */
  readonly sentinels: number;
  readonly downAfterMs: number;
  readonly failoverTimeoutMs: number;
  /** Lines added to the end of each redis.conf. */
  readonly redisConfig: readonly string[];
  /** Lines added to the end of each sentinel.conf. */
  readonly sentinelConfig: readonly string[];
  readonly redisPassword: string | undefined;
  readonly sentinelPassword: string | undefined;
  /** If set, every port accepts only TLS, including for replication and Sentinel. */
  readonly tls: TlsFiles | undefined;
  /** The address to bind and announce. `localhost` is announced as a hostname. */
  readonly host: '127.0.0.1' | '::1' | 'localhost';
  /**
   * Words to put before each server's command line, such as `['taskset', '-c', '1']`. The program must exec the server.
   */
  readonly commandPrefix: readonly string[];
  readonly driver: Driver;
}

export type TopologyOptions = { readonly [Name in keyof Settings]?: Settings[Name] | undefined };

const DEFAULTS: Settings = {
  buckets: ['bucket-1'],
  locator: undefined,
  replicas: 1,
  sentinels: 3,
  // Sentinel pings once a second. With less than two pings' time, a dropped connection counts as down.
  downAfterMs: 2000,
  failoverTimeoutMs: 5000,
  redisConfig: [],
  sentinelConfig: [],
  redisPassword: undefined,
  sentinelPassword: undefined,
  tls: undefined,
  host: '127.0.0.1',
  commandPrefix: [],
  driver: processDriver,
};

export function withDefaults(options: TopologyOptions): Settings {
  const given = Object.entries(options).filter(([, value]) => value !== undefined);
  return { ...DEFAULTS, ...Object.fromEntries(given) };
}

export interface DevTopology {
  readonly sentinels: Address[];
  readonly buckets: string[];
  readonly locator: string | undefined;
  /** The nodes of a cluster, which has no Sentinels. */
  readonly seeds?: Address[];
}
