import type { Address } from '../../common/address.js';

import type { Driver } from './driver.js';
import { processDriver } from './process-driver.js';

/** Paths of PEM files. Nodes also show the certificate as clients of each other. */
export interface TlsFiles {
  readonly ca: string;
  readonly cert: string;
  readonly key: string;
  /** Refuse clients that show no certificate signed by `ca`. */
  readonly requireClientCert?: boolean | undefined;
}

export interface Settings {
  readonly buckets: readonly string[];
  readonly locator: string | undefined;
  /** Per master, the locator included. */
  readonly replicas: number;
  /** The quorum is a majority of them. */
  readonly sentinels: number;
  readonly downAfterMs: number;
  readonly failoverTimeoutMs: number;
  /** Lines added to the end of each redis.conf. */
  readonly redisConfig: readonly string[];
  /** Lines added to the end of each sentinel.conf. */
  readonly sentinelConfig: readonly string[];
  readonly redisPassword: string | undefined;
  readonly sentinelPassword: string | undefined;
  /** Every port then speaks only TLS, replication and Sentinel included. */
  readonly tls: TlsFiles | undefined;
  /** `localhost` is announced as a hostname. */
  readonly host: '127.0.0.1' | '::1' | 'localhost';
  /** Put before each server's command line, such as `['taskset', '-c', '1']`. It must exec the server. */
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
