/** Finds out which of the commands that the proxy needs its Redis user may not run. */
import { commandLines, MAY_RUN, MOVE_COMMANDS } from '../../moves/rights.js';
import { type ControlClient, isReplyError } from '../../topology/control-client.js';
import { unlessRefused } from './check-run.js';

export type Duty = 'bucket' | 'sharded bucket' | 'cluster node' | 'locator';

/** These only read, so they can be tried for real on a server that has no way to ask. */
const HARMLESS = commandLines('ping, role, info server, command info get');
const SCRIPTS = commandLines('script|load s, function|list, function|dump, function|restore p');
/** Without these a big key moves in one step, which keeps both servers busy. */
const BIG_KEYS = commandLines(`
  type k, pexpireat k 1, strlen k, getrange k 0 1, append k v, setrange k 0 v, llen k, lrange k 0 1, rpush k v, hlen k, hscan k 0, hset k f v
  scard k, sscan k 0, sadd k m, zcard k, zrange k 0 1, zadd k 1 m, xlen k, xrange k - +, xadd k * f v, xtrim k maxlen 0
  xsetid k 0-0, xpending k g, xclaim k g c 0 0-1, xinfo|stream k, xinfo|groups k, xinfo|consumers k g
  xgroup|create k g 0, xgroup|createconsumer k g c, xgroup|setid k g 0
  hpexpiretime k fields 1 f, hpexpireat k 1 fields 1 f`);
const LOCATIONS = commandLines(`
  eval s 0, evalsha s 0, wait 0 0, time, scan 0, exists k, del k, pexpire k 1, dbsize, spublish c m, client|setname n
  get k, mget k, set k v, mset k v, msetnx k v, incr k, hset k f v, hgetall k, hdel k f, sadd k m, smembers k, srandmember k
  lrange k 0 1, rpush k v, blpop k 0, xadd k * f v, xrevrange k + -, xread streams k 0
  incrby k 1, decrby k 1, hget k f, hmget k f, hexists k f, hkeys k, hvals k, hlen k, hscan k 0
  sismember k m, smismember k m, srem k m, lpos k v, lpush k v, ltrim k 0 1`);

const FALLBACK = commandLines(
  'acl|list, config|get databases, select 0, pttl k, set k v, del k, pexpire k 1, persist k',
);

const NEEDED: Readonly<Record<Duty, readonly string[]>> = {
  bucket: [...HARMLESS, ...SCRIPTS],
  'sharded bucket': [...HARMLESS, ...SCRIPTS, ...MOVE_COMMANDS],
  'cluster node': [...HARMLESS, ...SCRIPTS, 'cluster|nodes', 'cluster|info'],
  locator: [...HARMLESS, ...LOCATIONS],
};

/** A command that the proxy can do without, and what it then cannot do. */
interface OptionalRight {
  readonly line: string;
  readonly loss: string;
}

/** A sharded bucket needs these, and TRACKING, for moves in any case. */
const DEAD_CONNECTIONS: readonly OptionalRight[] = [
  { line: 'client|list', loss: 'relies on TCP keepalive to notice that a blocked connection is dead' },
  {
    line: 'client|kill a',
    loss: 'leaves a dead connection open in Redis, where a blocked pop can still take an element',
  },
];
const TRACKING: OptionalRight = { line: 'client|tracking on', loss: 'remembers no values for the fallback' };
const DEMOTION: OptionalRight = {
  line: 'replicaof no one',
  loss: 'cannot give a new master the old one as a replica, and min-replicas-to-write may refuse writes after SENTINEL FAILOVER',
};

const OPTIONAL: Readonly<Record<Duty, readonly OptionalRight[]>> = {
  bucket: DEAD_CONNECTIONS,
  'sharded bucket': [
    {
      line: 'script|exists s',
      loss: 'cannot tell an unknown SHA from that of a script which was loaded elsewhere',
    },
  ],
  'cluster node': DEAD_CONNECTIONS,
  locator: [{ line: 'pttl k', loss: 'does not notice a proxy of an earlier release that came and went' }],
};

export interface Rights {
  /** As in ACL SETUSER: `+client|kill`. */
  readonly missing: readonly string[];
  /** Likewise, those that only the moving of big keys in pieces needs. */
  readonly missingForBigKeys: readonly string[];
  /** The missing rights that the proxy can do without, and what it then cannot do. */
  readonly missingOptional: readonly { readonly rule: string; readonly loss: string }[];
  /** False when only the commands that read could be tried. */
  readonly complete: boolean;
}

const wordsOf = (line: string): [string, ...string[]] => line.split(/[ |]/) as [string, ...string[]];
const ruleOf = (line: string): string => `+${line.split(' ')[0]}`;

async function isDenied(client: ControlClient, line: string): Promise<boolean> {
  try {
    await client.call(...wordsOf(line));
    return false;
  } catch (error) {
    if (!isReplyError(error)) throw error;
    return (error as Error).message.startsWith('NOPERM');
  }
}

async function byDryRun(
  client: ControlClient,
  user: string,
  lines: readonly string[],
): Promise<boolean[] | undefined> {
  const dryRun = (line: string) =>
    unlessRefused(client.call<string>('ACL', 'DRYRUN', user, ...wordsOf(line)));
  if ((await dryRun('ping')) === undefined) return undefined;
  return (await Promise.all(lines.map(dryRun))).map((reply) => reply !== undefined && reply !== 'OK');
}

async function byScript(client: ControlClient, lines: readonly string[]): Promise<boolean[] | undefined> {
  return (await unlessRefused(client.call<number[]>('EVAL', MAY_RUN, 0, ...lines)))?.map((may) => may === 0);
}

/** ACL DRYRUN is for administrators, so a user with few rights asks through a script. Both need Redis 7. */
export async function readRights(
  client: ControlClient,
  user: string,
  duty: Duty,
  hasFallback: boolean,
  hasMinReplicas = false,
): Promise<Rights> {
  const needed = [...new Set([...NEEDED[duty], ...(hasFallback && duty !== 'locator' ? FALLBACK : [])])];
  const optional = [
    ...OPTIONAL[duty],
    ...(hasFallback && duty === 'bucket' ? [TRACKING] : []),
    ...(hasMinReplicas && duty !== 'cluster node' ? [DEMOTION] : []),
  ];
  const all = [
    ...needed,
    ...(duty === 'sharded bucket' ? BIG_KEYS : []),
    ...optional.map(({ line }) => line),
  ];
  const told = (await byDryRun(client, user, all)) ?? (await byScript(client, all));
  const asked = told ? all : needed.filter((line) => HARMLESS.includes(line) || line === 'eval s 0');
  const denied = told ?? (await Promise.all(asked.map((line) => isDenied(client, line))));
  const lacking = asked.filter((_, i) => denied[i]);
  return {
    missing: lacking.filter((line) => needed.includes(line)).map(ruleOf),
    missingForBigKeys: lacking
      .filter((line) => !needed.includes(line) && BIG_KEYS.includes(line))
      .map(ruleOf),
    missingOptional: optional
      .filter(({ line }) => lacking.includes(line))
      .map(({ line, loss }) => ({ rule: ruleOf(line), loss })),
    complete: told !== undefined,
  };
}
