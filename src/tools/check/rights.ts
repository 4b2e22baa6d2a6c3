/** Finds the commands that the proxy needs and that its Redis user may not run. */
import { commandLines, MAY_RUN, MOVE_COMMANDS } from '../../moves/rights.js';
import { type ControlClient, isReplyError } from '../../topology/control-client.js';
import { unlessRefused } from './check-run.js';

/** What the proxy uses a server for, which decides the rights that it needs there. */
export type ServerPurpose = 'bucket' | 'sharded bucket' | 'cluster node' | 'locator';

/** These commands only read, so the check can really run them on a server that cannot test rights otherwise. */
const READ_ONLY_COMMANDS = commandLines('ping, role, info server, command info get');
const SCRIPTS = commandLines('script|load s, function|list, function|dump, function|restore p');
/** Without these commands a big key moves in one step, which blocks both servers. */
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

const NEEDED: Readonly<Record<ServerPurpose, readonly string[]>> = {
  bucket: [...READ_ONLY_COMMANDS, ...SCRIPTS],
  'sharded bucket': [...READ_ONLY_COMMANDS, ...SCRIPTS, ...MOVE_COMMANDS],
  'cluster node': [...READ_ONLY_COMMANDS, ...SCRIPTS, 'cluster|nodes', 'cluster|info'],
  locator: [...READ_ONLY_COMMANDS, ...LOCATIONS],
};

/** A command that the proxy can do without. `loss` describes the consequence. */
interface OptionalRight {
  readonly line: string;
  readonly loss: string;
}

/** These rights and TRACKING are not optional on a sharded bucket, which needs them for moves. */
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

const OPTIONAL: Readonly<Record<ServerPurpose, readonly OptionalRight[]>> = {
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
  /** The missing rights that the proxy needs, written as in ACL SETUSER: `+client|kill`. */
  readonly missing: readonly string[];
  /** The missing rights that are needed only to move big keys in pieces. */
  readonly missingForBigKeys: readonly string[];
  /** The missing rights that the proxy can do without, each with its consequence. */
  readonly missingOptional: readonly { readonly rule: string; readonly loss: string }[];
  /** False if only the read-only commands could be tested. */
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

/**
 * Returns the rights that the user lacks. ACL DRYRUN is for administrators, so a user with few rights is
 * tested through a script. Both methods need Redis 7.
 */
export async function readRights(
  client: ControlClient,
  user: string,
  purpose: ServerPurpose,
  hasFallback: boolean,
  hasMinReplicas = false,
): Promise<Rights> {
  const needed = [
    ...new Set([...NEEDED[purpose], ...(hasFallback && purpose !== 'locator' ? FALLBACK : [])]),
  ];
  const optional = [
    ...OPTIONAL[purpose],
    ...(hasFallback && purpose === 'bucket' ? [TRACKING] : []),
    ...(hasMinReplicas && purpose !== 'cluster node' ? [DEMOTION] : []),
  ];
  const all = [
    ...needed,
    ...(purpose === 'sharded bucket' ? BIG_KEYS : []),
    ...optional.map(({ line }) => line),
  ];
  const reported = (await byDryRun(client, user, all)) ?? (await byScript(client, all));
  const asked = reported
    ? all
    : needed.filter((line) => READ_ONLY_COMMANDS.includes(line) || line === 'eval s 0');
  const denied = reported ?? (await Promise.all(asked.map((line) => isDenied(client, line))));
  const lacking = asked.filter((_, i) => denied[i]);
  return {
    missing: lacking.filter((line) => needed.includes(line)).map(ruleOf),
    missingForBigKeys: lacking
      .filter((line) => !needed.includes(line) && BIG_KEYS.includes(line))
      .map(ruleOf),
    missingOptional: optional
      .filter(({ line }) => lacking.includes(line))
      .map(({ line, loss }) => ({ rule: ruleOf(line), loss })),
    complete: reported !== undefined,
  };
}
