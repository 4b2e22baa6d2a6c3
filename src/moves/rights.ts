/**
 * Finds out whether the proxy's Redis user may move keys, so that the proxy begins no batch that it could not
 * finish or undo.
 */
import { messageOf } from '../common/errors.js';
import type { Bucket } from '../topology/bucket.js';
import type { Buckets } from '../topology/buckets.js';

/**
 * Splits a list of commands. Each command needs placeholder arguments, because Redis checks the arity before the ACL.
 */
export const commandLines = (list: string): string[] => list.trim().split(/\s*[,\n]\s*/);

/** The commands that every move needs on a bucket. */
export const MOVE_COMMANDS: readonly string[] = commandLines(`
  eval s 0, evalsha s 0, select 0, scan 0, exists k, memory|usage k, dump k, restore k 0 v, unlink k
  pexpiretime k, pttl k, time, wait 0 0, spublish c m, subscribe c
  client|setname n, client|list, client|kill a, client|unblock 1, client|tracking on`);

/** Returns 1 or 0 for each command in ARGV, for whether the user may run it. An unknown command counts as 1. */
export const MAY_RUN = `
local check, answers = assert(redis.acl_check_cmd), {}
for i, line in ipairs(ARGV) do
  local words = {}
  for word in string.gmatch(line, '[^ |]+') do words[#words + 1] = word end
  local known, allowed = pcall(check, unpack(words))
  answers[i] = (allowed or not known) and 1 or 0
end
return answers`;

const CACHE_TTL_MS = 2000;

/** Returns whether the error says that the user may not run the command, or that the command has been renamed away. */
export const isRefusal = (error: unknown): boolean =>
  /NOPERM|unknown command|user executing the script can't/.test(messageOf(error));

/** Asks buckets whether the proxy's user may run the commands of a move, and caches the answers briefly. */
export class MoveRights {
  private readonly answers = new Map<Bucket, { readonly at: number; readonly allowed: Promise<boolean> }>();

  constructor(private readonly topology: Buckets) {}

  /** Returns whether every bucket allows moves. A bucket that cannot tell, such as Redis 6, counts as allowing them. */
  async allow(buckets: Iterable<Bucket>): Promise<boolean> {
    return (await Promise.all([...buckets].map((bucket) => this.allowOn(bucket)))).every(Boolean);
  }

  private allowOn(bucket: Bucket): Promise<boolean> {
    const known = this.answers.get(bucket);
    if (known !== undefined && performance.now() - known.at < CACHE_TTL_MS) return known.allowed;
    const allowed = this.topology
      .control(bucket, 'moves')
      .runOnce((redis) => redis.eval(MAY_RUN, 0, ...MOVE_COMMANDS) as Promise<number[]>)
      .then(
        (answers) => !answers.includes(0),
        (error: unknown) => !isRefusal(error),
      );
    this.answers.set(bucket, { at: performance.now(), allowed });
    return allowed;
  }
}
