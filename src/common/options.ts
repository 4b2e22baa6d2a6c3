import type { Logger } from 'pino';
import type { ServerAccess } from './access.js';
import type { Address, ListenAddress } from './address.js';

export interface SingleMode {
  readonly mode: 'single';
  readonly bucket: string;
}

export type ShardKeyRule = 'cluster' | 'suffix';

export interface LocatorSettings {
  readonly locatorName: string;
  readonly setName: string;
  readonly prefix: string;
  readonly shardKeyRule: ShardKeyRule;
  /** Two ASCII characters: the opening and the closing one. */
  readonly shardKeyDelimiters: string;
  readonly placement: 'random' | 'least-memory';
}

export interface MultiMode extends LocatorSettings {
  readonly mode: 'multi';
  /** Added to the set of members at start. */
  readonly seedBuckets: readonly string[];
  readonly cacheSize: number;
  /** What to do when a command needs keys from different buckets together. */
  readonly crossBucket: 'error' | 'move';
  /** The most bytes that are moved for one command. */
  readonly crossBucketLimit: number;
  /** Keep-together rules to add at start, with one character for each byte. */
  readonly keepTogether: readonly string[];
  /** Whether the locations of keys that are gone are removed in the background. */
  readonly autoGc: boolean;
  /** The most keys a second for background repair and cleaning. */
  readonly maintenanceRate: number;
}

export interface ClusterMode {
  readonly mode: 'cluster';
  /** Nodes to ask for the others. */
  readonly seeds: readonly Address[];
}

/** TLS towards clients. The files are PEM. */
export interface ListenTls {
  readonly cert: Buffer;
  readonly key: Buffer;
  /** When given, a client must show a certificate that this authority signed. */
  readonly clientCa?: Buffer | undefined;
}

/** What one client, and all clients together, may ask of the proxy. Sizes are in bytes. */
export interface Limits {
  readonly maxArgumentSize: number;
  readonly maxArguments: number;
  readonly maxInlineLength: number;
  readonly maxClients: number;
  /** What one client has sent that has not run yet, with its transaction, watched keys and subscriptions. */
  readonly maxClientBuffer: number;
  /** Unread output of a client that is sent what it did not ask for: messages, invalidations, MONITOR. */
  readonly maxPushBuffer: number;
  /** The sum over all clients. Past it, the client that holds the most is closed. */
  readonly maxTotalBuffer: number;
}

export interface HttpOptions {
  readonly listen: ListenAddress;
  /** When the port is taken, a free one will do. */
  readonly orAnyPort?: boolean | undefined;
  readonly tls?: ListenTls | undefined;
  /** The names that requests may be addressed to, besides IP addresses and localhost. */
  readonly allowedHosts: readonly string[];
  /** For `POST /set` with no expiry. 0 is for ever. */
  readonly defaultExpireMs: number;
  readonly allowFlush: boolean;
  readonly maxBodyBytes: number;
}

export interface FallbackOptions {
  readonly folder: string;
  readonly memoryBytes: number;
  readonly diskBytes: number;
  /** What a read of a key that the proxy does not know gives. */
  readonly miss: 'error' | 'nil';
}

export interface ProxyOptions {
  readonly listen: ListenAddress;
  readonly listenTls?: ListenTls | undefined;
  readonly sentinels: readonly Address[];
  readonly sentinelAccess: ServerAccess;
  readonly redisAccess: ServerAccess;
  /** Clients that do not authenticate run with the credentials of `redisAccess`. */
  readonly trustClients: boolean;
  readonly sharding: SingleMode | MultiMode | ClusterMode;
  /** Where a new client's reads go. */
  readonly readFrom: 'master' | 'replica';
  readonly replicaMaxLagMs: number;
  /** Idle dedicated connections kept per node. */
  readonly poolSize: number;
  readonly failoverWaitMs: number;
  /** Bytes of commands that may wait for one bucket's master. */
  readonly failoverBuffer: number;
  /** How long Redis may take to answer a command that does not block. Missing or 0 is for ever. */
  readonly backendTimeoutMs?: number | undefined;
  readonly fallback?: FallbackOptions | undefined;
  readonly limits: Limits;
  readonly http?: HttpOptions | undefined;
  /** Set when there are several. `group` is the same for the workers of one run. */
  readonly worker?: { readonly index: number; readonly count: number; readonly group: string } | undefined;
  readonly log: Logger;
}

export type ReloadableOptions = Pick<ProxyOptions, 'listenTls' | 'redisAccess' | 'sentinelAccess' | 'http'>;

export interface RunningProxy {
  /** The address in use, with the real port when port 0 was asked for. */
  readonly address: ListenAddress;
  /** Likewise for HTTP, when it is on. */
  readonly httpAddress?: ListenAddress | undefined;
  /** Resolves once commands can be served. Rejects with an OperatorError when waiting cannot help. */
  readonly ready: Promise<void>;
  /**
   * New connections use these credentials and certificates from now on. TLS is not turned on or off. If it
   * rejects, nothing has changed.
   */
  reload(options: ReloadableOptions): Promise<void>;
  /** Stops accepting, finishes what is in flight within the deadline, and closes every connection. */
  close(deadlineMs: number): Promise<void>;
}
