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
  /** Buckets to open to new keys when the proxy starts. */
  readonly seedBuckets: readonly string[];
  readonly cacheSize: number;
  /** What to do when a command needs keys from different buckets together. */
  readonly crossBucket: 'error' | 'move';
  /** The most bytes that are moved for one command. */
  readonly crossBucketLimit: number;
  /** Keep-together rules to add when the proxy starts, as latin1 strings. */
  readonly keepTogether: readonly string[];
  /** Whether the locations of keys that no longer exist are removed in the background. */
  readonly autoGc: boolean;
  /** The most keys a second that background repair and cleaning look at. */
  readonly maintenanceRate: number;
}

export interface ClusterMode {
  readonly mode: 'cluster';
  /** The nodes from which the proxy learns the rest of the cluster. */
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
  /** The limit on one client's commands that have not run yet, plus its transaction, watched keys and subscriptions. */
  readonly maxClientBuffer: number;
  /** The limit on one client's unread pub/sub messages, invalidations and MONITOR lines. */
  readonly maxPushBuffer: number;
  /** The limit on the bytes buffered for all clients. Above it, the client that holds the most is closed. */
  readonly maxTotalBuffer: number;
}

export interface HttpOptions {
  readonly listen: ListenAddress;
  /** Whether to listen on a free port if the given port is taken. */
  readonly orAnyPort?: boolean | undefined;
  readonly tls?: ListenTls | undefined;
  /** The host names allowed in the Host header, besides IP addresses and localhost. */
  readonly allowedHosts: readonly string[];
  /** The expiry for a `POST /set` that gives none. 0 means that the key never expires. */
  readonly defaultExpireMs: number;
  readonly allowFlush: boolean;
  readonly maxBodyBytes: number;
}

export interface FallbackOptions {
  readonly folder: string;
  readonly memoryBytes: number;
  readonly diskBytes: number;
  /** The reply to a read of a key that the fallback does not know. */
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
  /** The most bytes of commands that may wait for one bucket's master. */
  readonly failoverBuffer: number;
  /** How long Redis may take to answer a command that does not block. Undefined or 0 means no limit. */
  readonly backendTimeoutMs?: number | undefined;
  readonly fallback?: FallbackOptions | undefined;
  readonly limits: Limits;
  readonly http?: HttpOptions | undefined;
  /** Set when the proxy is one of several workers. All workers of one primary process have the same `group`. */
  readonly worker?: { readonly index: number; readonly count: number; readonly group: string } | undefined;
  readonly log: Logger;
}

export type ReloadableOptions = Pick<ProxyOptions, 'listenTls' | 'redisAccess' | 'sentinelAccess' | 'http'>;

export interface RunningProxy {
  /** The address in use, with the real port when port 0 was asked for. */
  readonly address: ListenAddress;
  /** The address of the HTTP listener, when HTTP is on. */
  readonly httpAddress?: ListenAddress | undefined;
  /** Resolves once commands can be served. Rejects with an OperatorError when waiting cannot help. */
  readonly ready: Promise<void>;
  /**
   * Applies new credentials and certificates to future connections, but does not turn TLS on or off. If the
   * promise rejects, nothing has changed.
   */
  reload(options: ReloadableOptions): Promise<void>;
  /** Stops accepting clients, gives commands in flight until the deadline, and closes every connection. */
  close(deadlineMs: number): Promise<void>;
}
