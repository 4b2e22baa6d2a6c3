/** What the proxy must know about commands beyond what Redis's COMMAND reply says. */
import { allOf, atIndex, counted, migrateKeys, radiusKeys, range, sortKeys, streamKeys } from './keys.js';
import type { CommandSpec } from './spec.js';

type Override = Partial<Omit<CommandSpec, 'name' | 'arity' | 'subcommands' | 'singleKeyIndex'>>;

const refused = (refusal: string): Override => ({ route: 'refused', refusal });
const everywhere = (merge: CommandSpec['merge']): Override => ({ route: 'everywhere', merge });

/** Overrides by command name. `container|*` covers the subcommands that have no entry of their own. */
export type CommandOverrides = ReadonlyMap<string, Override>;

type Rule = readonly [names: string, exception: Override];

const RULES: readonly Rule[] = [
  ['replicaof slaveof failover', refused('Sentinel decides which server is the master')],
  ['shutdown', refused('it would stop a server that other clients depend on')],
  ['sync psync replconf', refused('a replica must connect to its master directly')],
  ['script|debug', refused('the Lua debugger needs a direct connection')],
  ['client|no-touch', refused('it would change a connection that clients share')],

  ['auth hello select reset quit multi exec discard watch unwatch wait waitaof monitor', { route: 'local' }],
  ['readonly readwrite', { route: 'local' }],
  ['subscribe psubscribe ssubscribe unsubscribe punsubscribe sunsubscribe', { route: 'local' }],
  ['client|id client|info client|list client|kill client|unblock client|reply', { route: 'local' }],
  ['client|setname client|getname client|setinfo client|no-evict sentinel', { route: 'local' }],
  ['client|tracking client|trackinginfo client|caching client|getredir', { route: 'local' }],

  ['ping echo time lolwut command command|count command|docs command|info', { route: 'anywhere' }],
  ['command|list command|getkeys command|getkeysandflags acl|whoami acl|cat', { route: 'anywhere' }],
  ['publish spublish', { route: 'first', keys: () => [] }],

  // Splitting MSETNX would break its promise of all or nothing.
  ['msetnx', { route: 'keyed' }],
  ['mget', { route: 'split', merge: 'concatenate' }],
  ['mset', { route: 'split', merge: 'all_succeeded' }],
  ['del unlink exists touch', { route: 'split', merge: 'agg_sum' }],

  ['flushall flushdb swapdb save bgsave bgrewriteaof', everywhere('all_succeeded')],
  ['config|set config|resetstat config|rewrite script|load script|flush', everywhere('all_succeeded')],
  ['acl|setuser acl|load acl|save module|load module|loadex module|unload', everywhere('all_succeeded')],
  ['client|pause client|unpause slowlog|reset memory|purge config|get', everywhere('all_succeeded')],
  ['dbsize slowlog|len latency|reset', everywhere('agg_sum')],
  ['lastsave', everywhere('agg_min')],
  // Each subscriber listens on every bucket, so adding the counts up would multiply them.
  ['pubsub|numsub pubsub|shardnumsub pubsub|numpat acl|deluser', everywhere('agg_max')],
  ['pubsub|channels pubsub|shardchannels', everywhere('union')],
  ['keys acl|log latency|latest latency|history', everywhere('concatenate')],
  ['script|exists', everywhere('agg_logical_and')],
  ['script|kill function|kill debug', everywhere('one_succeeded')],
  ['info scan randomkey slowlog|get', everywhere('special')],

  ['info role lastsave config|get script|load script|exists function|list', { repeatable: true }],
  [
    'pubsub|channels pubsub|shardchannels pubsub|numsub pubsub|shardnumsub pubsub|numpat',
    { repeatable: true },
  ],

  // These writes cannot create a key.
  ['del unlink expire pexpire expireat pexpireat persist getdel getex', { mayCreateKey: false }],
  ['eval evalsha eval_ro evalsha_ro fcall fcall_ro', { runsScript: true, keys: counted(atIndex(2)) }],

  // Redis's key specifications for these commands are incomplete, or mistake an option's value for a keyword.
  ['sort sort_ro', { keys: sortKeys }],
  ['georadius georadiusbymember', { keys: radiusKeys }],
  ['migrate', { keys: migrateKeys }],
  ['xread xreadgroup', { route: 'blocking', keys: streamKeys }],

  // Redis 6 does not report these facts in its COMMAND reply.
  ['blpop brpop brpoplpush blmove bzpopmin bzpopmax', { route: 'blocking' }],
  ['zunion zinter zdiff', { keys: counted(atIndex(1)) }],
  ['zunionstore zinterstore zdiffstore', { keys: allOf(range(atIndex(1), 0), counted(atIndex(2))) }],
  ['memory|usage', { route: 'keyed', keys: range(atIndex(2), 0), repeatable: true, mayCreateKey: false }],
];

const CLUSTER_RULES: readonly Rule[] = [
  [
    'cluster cluster|* asking',
    refused('clients see one standalone server; send it to a node of the cluster instead'),
  ],
  ['replicaof slaveof failover', refused('send CLUSTER FAILOVER to the replica that should take over')],
  ['sentinel', refused('a cluster has no Sentinel; "keyferry status" shows its nodes')],
  // A shard channel belongs to a slot, like a key.
  ['spublish', { route: 'keyed', keys: range(atIndex(1), 0) }],
];

function byName(rules: readonly Rule[]): CommandOverrides {
  const all = new Map<string, Override>();
  for (const [names, override] of rules) {
    for (const name of names.split(' ')) all.set(name, { ...all.get(name), ...override });
  }
  return all;
}

export const OVERRIDES: CommandOverrides = byName(RULES);
export const CLUSTER_OVERRIDES: CommandOverrides = byName([...RULES, ...CLUSTER_RULES]);

/** Commands that the proxy answers even when the backend does not list them. */
export const ALWAYS_KNOWN: readonly string[] = ['sentinel', 'quit', 'client|setinfo'];

/** The arities of commands that the backend may not list. Any other unlisted command gets arity -2. */
export const ARITIES: Readonly<Record<string, number>> = {
  quit: -1,
  'client|id': 2,
  'client|info': 2,
  'client|getname': 2,
  'client|getredir': 2,
  'client|trackinginfo': 2,
  'client|setname': 3,
  'client|reply': 3,
  'client|caching': 3,
  'client|no-evict': 3,
  'client|setinfo': 4,
  'client|kill': -3,
  'client|unblock': -3,
  'client|tracking': -3,
  'script|load': 3,
};
