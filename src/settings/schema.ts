import type { ValueType } from './value-types.js';
import * as types from './value-types.js';

/** How one setting is read and described. `Value` is what the program gets once every source is merged. */
export interface Setting<Value = unknown> {
  readonly type: ValueType<unknown>;
  readonly repeatable: boolean;
  /** The default, as an operator would write it. */
  readonly defaultValue: string | undefined;
  readonly help: string;
  /** Builds the value from the items that `type` parsed. A list has any number of items, others at most one. */
  combine(items: unknown[]): Value;
}

function one<T>(type: ValueType<T>, defaultValue: string, help: string): Setting<T> {
  return { type, repeatable: false, defaultValue, help, combine: (items) => items[0] as T };
}

function optional<T>(type: ValueType<T>, help: string): Setting<T | undefined> {
  return {
    type,
    repeatable: false,
    defaultValue: undefined,
    help,
    combine: (items) => items[0] as T | undefined,
  };
}

function list<T>(type: ValueType<T>, defaultValue: string | undefined, help: string): Setting<readonly T[]> {
  return { type, repeatable: true, defaultValue, help, combine: (items) => items as T[] };
}

const INT32_MAX = 2 ** 31 - 1;
/** A JavaScript Map holds no more entries. */
const MAX_CACHE_ENTRIES = 2 ** 24;

const general = {
  mode: one(
    types.oneOf('single', 'multi', 'cluster'),
    'single',
    'What is behind the proxy: one master that Sentinel monitors (single), several such masters and a locator (multi), or a Redis Cluster (cluster).',
  ),
  'listen-addr': one(
    types.listenAddress,
    '127.0.0.1:36379',
    'Where clients connect: host:port, :port for every interface, [::1]:port, or the path of a Unix socket. Port 0 takes a free port.',
  ),
  'sentinel-addr': list(
    types.serverAddress,
    '127.0.0.1:26379',
    'A Sentinel to ask which servers are the masters. keyferry learns the other Sentinels from it.',
  ),
  workers: one(
    types.workerCount,
    '1',
    'How many proxy processes share the listening address. With auto there is one for each processor. Each has its own location cache.',
  ),
  'conn-pool-size': one(
    types.count(0, INT32_MAX),
    '10',
    'How many idle connections to each server are kept for clients that need one of their own, as for WATCH or a blocking command.',
  ),
  'shutdown-timeout': one(
    types.duration,
    '10s',
    'How long commands in flight may take to finish after SIGTERM or SIGINT.',
  ),
  'log-level': one(
    types.oneOf('debug', 'info', 'warn', 'error', 'fatal'),
    'info',
    'The least severe level that is logged.',
  ),
};

const single = {
  'single-bucket': optional(
    types.name,
    'The name under which Sentinel knows the master. Required in single mode.',
  ),
};

const multi = {
  'bucket-name': list(
    types.name,
    undefined,
    'A master, by its name in Sentinel, to open to new keys when the proxy starts.',
  ),
  'locator-master-name': one(types.name, 'locator', 'The name under which Sentinel knows the locator.'),
  'locator-set-name': one(
    types.keyText,
    'members',
    'The key in the locator that lists the buckets which are open to new keys.',
  ),
  'locator-prefix': one(
    types.keyText,
    'loc:',
    'The prefix of the keys in the locator that hold locations. The shard key follows it.',
  ),
  'cache-size': one(
    types.count(0, MAX_CACHE_ENTRIES),
    '262144',
    'How many locations each proxy process caches. 0 turns the cache off.',
  ),
  placement: one(
    types.oneOf('random', 'least-memory'),
    'random',
    'How a bucket is chosen for a new key: with equal chances (random), or favouring the buckets with more free memory (least-memory).',
  ),
  'cross-bucket': one(
    types.oneOf('auto', 'move', 'error'),
    'auto',
    'What happens when a command, script or transaction needs keys from different buckets: the keys are first moved into one bucket (move), or the client gets CROSSSLOT (error). The value auto means move, unless shard-key-rule is suffix.',
  ),
  'cross-bucket-limit': one(
    types.size(),
    '16mb',
    'The most data that is moved for one command. A command that needs more gets CROSSSLOT.',
  ),
  'keep-together': list(
    types.keyPrefix,
    undefined,
    'A keep-together rule to add when the proxy starts. All keys with this prefix get one shard key, and so stay in one bucket. A * stands for one segment, as in user:*:.',
  ),
  'auto-gc': one(
    types.yesNoOrAuto,
    'auto',
    'Whether the locations of keys that no longer exist are removed in the background. The value auto means yes, unless cross-bucket is error or shard-key-rule is suffix.',
  ),
  'maintenance-rate': one(
    types.count(1, INT32_MAX),
    '50000',
    'The most keys a second that background repair and auto-gc look at.',
  ),
  'shard-key-rule': one(
    types.oneOf('cluster', 'suffix'),
    'cluster',
    "How a key's tag is found. With cluster, the tag is the text between the first { and the next }, if that is not empty. With suffix, which is breadis's rule, only a key that ends in } has a tag, and it runs from the first { to that last character.",
  ),
  'shard-key-delimiters': one(types.delimiters, '{}', 'The two characters that open and close a tag.'),
};

const cluster = {
  'redis-addr': list(
    types.serverAddress,
    undefined,
    'A node of the cluster. keyferry learns the other nodes from it. Required in cluster mode.',
  ),
};

const replicas = {
  'read-from': one(
    types.oneOf('master', 'replica'),
    'master',
    "Where a new connection's reads go, until it sends READONLY or READWRITE. Reads from a replica can be stale.",
  ),
  'replica-max-lag': one(
    types.duration,
    '1s',
    'How far a replica may lag behind its master and still serve reads.',
  ),
};

const failover = {
  'failover-wait': one(
    types.duration,
    '10s',
    'How long a command waits for its bucket to have a master before it gets an error.',
  ),
  'failover-buffer': one(
    types.size(),
    '256mb',
    'How many bytes of commands may wait for the master of one bucket. Further commands get an error.',
  ),
  'backend-timeout': one(
    types.duration,
    '0',
    'How long Redis may take to answer a command before the client gets an error. The command may still run. Blocking commands are exempt. 0 means no limit.',
  ),
};

const fallbackSettings = {
  'fallback-dir': optional(
    types.folder,
    'Turns the fallback on. When a bucket has had no master for failover-wait, the proxy serves its strings, and keeps their writes in this folder until the bucket is back. Cluster mode has no fallback.',
  ),
  'fallback-memory': one(
    types.size(),
    '64mb',
    'How much memory may hold recently read and written strings, from which the fallback answers reads.',
  ),
  'fallback-disk': one(
    types.size(),
    '1gb',
    'How many bytes of writes may wait in fallback-dir. Further writes are refused.',
  ),
  'fallback-miss': one(
    types.oneOf('error', 'nil'),
    'error',
    'What a read in fallback gives for a key that the proxy does not know: an error, or a miss, which suits caches.',
  ),
};

const clients = {
  'trust-clients': one(
    types.yesOrNo,
    'no',
    "Give the proxy's own Redis credentials to clients that do not log in. The proxy refuses this unless listen-addr is a loopback address or a Unix socket.",
  ),
  'tls-cert-file': optional(
    types.file,
    'The certificate chain shown to clients. With it, clients must use TLS.',
  ),
  'tls-key-file': optional(types.file, 'The private key of tls-cert-file.'),
  'tls-client-ca-file': optional(
    types.file,
    'A certificate authority. With it, each client must show a certificate that this authority signed.',
  ),
};

const http = {
  'http-addr': optional(
    types.listenAddress,
    'Where to serve the status page, metrics, probes and the data API, written like listen-addr. HTTP is off unless this is given.',
  ),
  'http-allowed-host': list(
    types.hostName,
    undefined,
    'A name under which HTTP callers reach the proxy. IP addresses and localhost always work.',
  ),
  'http-default-expire': one(
    types.lifetime,
    '7d',
    'The expiry of a key whose POST /set gives none. 0 means that the key never expires.',
  ),
  'http-allow-flush': one(types.yesOrNo, 'no', 'Allow POST /flushall, which empties every bucket.'),
  'http-max-body': one(types.size(0.25), '1mb', 'The largest body of an HTTP request. At most 256mb.'),
  'http-tls-cert-file': optional(
    types.file,
    'The certificate chain for HTTP. With it, callers must use HTTPS.',
  ),
  'http-tls-key-file': optional(types.file, 'The private key of http-tls-cert-file.'),
  'http-tls-client-ca-file': optional(
    types.file,
    'A certificate authority. With it, each HTTP caller must show a certificate that this authority signed.',
  ),
};

export type ServerKind = 'redis' | 'sentinel';

function accessTo<S extends ServerKind>(server: S, title: string) {
  const settings = {
    username: optional(types.name, `The ${title} user that keyferry logs in as, if not the default user.`),
    password: optional(types.secret, `The password with which keyferry logs in to ${title}.`),
    'password-file': optional(types.file, `A file that holds ${server}-password on one line.`),
    tls: one(types.yesOrNo, 'no', `Connect to ${title} over TLS.`),
    'tls-ca-file': optional(
      types.file,
      `The certificate authorities to trust for ${title}, in place of those built into Node.`,
    ),
    'tls-cert-file': optional(types.file, `The client certificate shown to ${title}.`),
    'tls-key-file': optional(types.file, `The private key of ${server}-tls-cert-file.`),
    'tls-verify': one(types.yesOrNo, 'yes', `Check the certificate and host name of each ${title} server.`),
  };
  return Object.fromEntries(Object.entries(settings).map(([key, value]) => [`${server}-${key}`, value])) as {
    [Key in keyof typeof settings as `${S}-${Key}`]: (typeof settings)[Key];
  };
}

const redis = accessTo('redis', 'Redis');
const sentinel = accessTo('sentinel', 'Sentinel');

const limits = {
  'max-argument-size': one(types.size(2), '512mb', 'The largest argument of a command. At most 2gb.'),
  'max-arguments': one(types.count(1, INT32_MAX), '2147483647', 'The most arguments in one command.'),
  'max-inline-length': one(types.size(2), '64kb', 'The longest inline command. At most 2gb.'),
  'max-clients': one(types.count(1, INT32_MAX), '10000', 'The most clients connected at once.'),
  'max-client-buffer': one(
    types.size(2),
    '1gb',
    'The most that one client may have sent and not yet had run, counting its open transaction, watched keys and subscriptions. At most 2gb.',
  ),
  'max-push-buffer': one(
    types.size(),
    '32mb',
    'The most bytes of messages, invalidations and MONITOR lines that one client may leave unread.',
  ),
  'max-total-buffer': one(
    types.sizeOrAuto,
    'auto',
    'The most bytes that are buffered for all clients together. Above this, the client that holds the most is closed. The value auto means three quarters of the memory that the process may use.',
  ),
};

export const SCHEMA = {
  ...general,
  ...single,
  ...multi,
  ...cluster,
  ...replicas,
  ...failover,
  ...fallbackSettings,
  ...clients,
  ...http,
  ...redis,
  ...sentinel,
  ...limits,
};

export type SettingName = keyof typeof SCHEMA;
export type ValueOf<Name extends SettingName> = ReturnType<(typeof SCHEMA)[Name]['combine']>;
export type Mode = ValueOf<'mode'>;

export interface Section {
  readonly title: string;
  readonly names: readonly SettingName[];
  /** The only mode that uses these settings. */
  readonly mode?: Mode;
}

function namesOf(group: Partial<typeof SCHEMA>): SettingName[] {
  return Object.keys(group) as SettingName[];
}

export const SECTIONS: readonly Section[] = [
  { title: 'General', names: namesOf(general) },
  { title: 'Single mode', names: namesOf(single), mode: 'single' },
  { title: 'Multi mode', names: namesOf(multi), mode: 'multi' },
  { title: 'Cluster mode', names: namesOf(cluster), mode: 'cluster' },
  { title: 'Replica reads', names: namesOf(replicas) },
  { title: 'Failover', names: namesOf(failover) },
  { title: 'Fallback', names: namesOf(fallbackSettings) },
  { title: 'Access for clients', names: namesOf(clients) },
  { title: 'HTTP', names: namesOf(http) },
  { title: 'Access to Redis', names: namesOf(redis) },
  { title: 'Access to Sentinel', names: namesOf(sentinel) },
  { title: 'Limits', names: namesOf(limits) },
];

export const SETTING_NAMES: readonly SettingName[] = namesOf(SCHEMA);

/** The settings that any subcommand needs to reach the Sentinels and the Redis servers. */
export const CONNECTION_SETTINGS: readonly SettingName[] = [
  'sentinel-addr',
  ...namesOf(redis),
  ...namesOf(sentinel),
];

/** The settings that the operator's commands need to find the buckets as the proxies do. */
export const ADMIN_SETTINGS: readonly SettingName[] = [
  ...CONNECTION_SETTINGS,
  'mode',
  'single-bucket',
  'redis-addr',
  'bucket-name',
  'locator-master-name',
  'locator-set-name',
  'locator-prefix',
  'shard-key-rule',
  'shard-key-delimiters',
  'failover-wait',
];

export function isSettingName(name: string): name is SettingName {
  return Object.hasOwn(SCHEMA, name);
}

export function hasType(name: string, type: ValueType<unknown>): boolean {
  return isSettingName(name) && SCHEMA[name].type === type;
}
