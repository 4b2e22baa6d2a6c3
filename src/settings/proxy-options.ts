import { totalmem } from 'node:os';
import type { Logger } from 'pino';
import type { ListenAddress } from '../common/address.js';
import { OperatorError } from '../common/errors.js';
import type {
  ClusterMode,
  FallbackOptions,
  HttpOptions,
  Limits,
  MultiMode,
  ProxyOptions,
  SingleMode,
} from '../common/options.js';
import { type ConnectionOptions, connectionOptions } from './connection-options.js';
import type { Mode } from './schema.js';
import type { Settings } from './settings.js';
import { listenTls } from './tls-files.js';

export function proxyOptions(settings: Settings, log: Logger): ProxyOptions {
  return {
    ...localOptions(settings, log),
    ...connectionOptions(settings),
    sharding: shardingOptions(settings, settings.get('mode')),
  };
}

/** Returns the options that do not depend on the servers behind the proxy. */
export function localOptions(
  settings: Settings,
  log: Logger,
): Omit<ProxyOptions, keyof ConnectionOptions | 'sharding'> {
  const httpAddress = settings.get('http-addr');
  return {
    listen: settings.get('listen-addr'),
    listenTls: listenTls(settings),
    trustClients: settings.get('trust-clients'),
    readFrom: settings.get('read-from'),
    replicaMaxLagMs: settings.get('replica-max-lag'),
    poolSize: settings.get('conn-pool-size'),
    failoverWaitMs: settings.get('failover-wait'),
    failoverBuffer: settings.get('failover-buffer'),
    backendTimeoutMs: settings.get('backend-timeout') || undefined,
    fallback: fallback(settings),
    limits: limits(settings),
    http: httpAddress && httpOptions(settings, httpAddress),
    log,
  };
}

export function httpOptions(settings: Settings, listen: ListenAddress): HttpOptions {
  return {
    listen,
    tls: listenTls(settings, 'http-'),
    allowedHosts: settings.get('http-allowed-host'),
    defaultExpireMs: settings.get('http-default-expire'),
    allowFlush: settings.get('http-allow-flush'),
    maxBodyBytes: settings.get('http-max-body'),
  };
}

export function shardingOptions(settings: Settings, mode: Mode): ProxyOptions['sharding'] {
  return { single: singleMode, multi: multiMode, cluster: clusterMode }[mode](settings);
}

export function singleMode(settings: Settings): SingleMode {
  const bucket = settings.get('single-bucket');
  if (bucket !== undefined) return { mode: 'single', bucket };
  const hint =
    settings.get('bucket-name').length > 0
      ? 'bucket-name is for --mode multi'
      : 'see --help, or try "keyferry dev", which starts its own Redis';
  throw new OperatorError(
    `single mode needs --single-bucket, the name under which Sentinel knows the master; ${hint}`,
  );
}

export function clusterMode(settings: Settings): ClusterMode {
  const seeds = settings.get('redis-addr');
  if (seeds.length === 0)
    throw new OperatorError('cluster mode needs --redis-addr, the address of any of its nodes');
  if (settings.get('shard-key-rule') !== 'cluster' || settings.get('shard-key-delimiters') !== '{}') {
    throw new OperatorError(
      'a cluster decides for itself which keys belong together; shard-key-rule and shard-key-delimiters are for --mode multi',
    );
  }
  return { mode: 'cluster', seeds };
}

export function multiMode(settings: Settings): MultiMode {
  const locatorName = settings.get('locator-master-name');
  const seedBuckets = [...new Set(settings.get('bucket-name'))];
  if (seedBuckets.includes(locatorName)) {
    throw settings.error(
      'bucket-name',
      `"${locatorName}" is the locator, which cannot also be a bucket`,
      locatorName,
    );
  }
  const setName = settings.get('locator-set-name');
  const prefix = settings.get('locator-prefix');
  if (setName.startsWith(prefix)) {
    throw settings.error(
      settings.isGiven('locator-set-name') ? 'locator-set-name' : 'locator-prefix',
      `the set "${setName}" starts with the prefix "${prefix}", so a location could take its key`,
    );
  }
  const mayHaveBreadis = settings.get('shard-key-rule') === 'suffix';
  const [wanted, autoGc] = [settings.get('cross-bucket'), settings.get('auto-gc')];
  const byDefault = mayHaveBreadis ? 'error' : 'move';
  const crossBucket = wanted === 'auto' ? byDefault : wanted;
  return {
    mode: 'multi',
    locatorName,
    setName,
    prefix,
    seedBuckets,
    cacheSize: settings.get('cache-size'),
    placement: settings.get('placement'),
    crossBucket,
    keepTogether: [...new Set(settings.get('keep-together'))],
    autoGc: autoGc === 'auto' ? crossBucket === 'move' && !mayHaveBreadis : autoGc,
    maintenanceRate: settings.get('maintenance-rate'),
    crossBucketLimit: settings.get('cross-bucket-limit'),
    shardKeyRule: settings.get('shard-key-rule'),
    shardKeyDelimiters: settings.get('shard-key-delimiters'),
  };
}

function fallback(settings: Settings): FallbackOptions | undefined {
  const folder = settings.get('fallback-dir');
  if (folder === undefined) return undefined;
  if (settings.get('mode') === 'cluster')
    throw settings.error('fallback-dir', 'the fallback works in single and multi mode, not in cluster mode');
  return {
    folder,
    memoryBytes: settings.get('fallback-memory'),
    diskBytes: settings.get('fallback-disk'),
    miss: settings.get('fallback-miss'),
  };
}

function limits(settings: Settings): Limits {
  const total = settings.get('max-total-buffer');
  return {
    maxArgumentSize: settings.get('max-argument-size'),
    maxArguments: settings.get('max-arguments'),
    maxInlineLength: settings.get('max-inline-length'),
    maxClients: settings.get('max-clients'),
    maxClientBuffer: settings.get('max-client-buffer'),
    maxPushBuffer: settings.get('max-push-buffer'),
    maxTotalBuffer: total === 'auto' ? Math.floor(usableMemory() * 0.75) : total,
  };
}

function usableMemory(): number {
  // With no memory limit, Node reports 0, undefined or nearly 2^64, depending on the Node and cgroup versions.
  return Math.min(process.constrainedMemory() || Number.POSITIVE_INFINITY, totalmem());
}
