import { randomInt } from 'node:crypto';
import type { Redis } from 'ioredis';
import { messageOf } from '../common/errors.js';
import { quote } from '../common/quote.js';
import { ReplyError } from '../resp/encode.js';
import type { Bucket } from '../topology/bucket.js';
import type { MasterClient } from '../topology/master-client.js';
import { callEncoded, encodedText } from './encoded-command.js';
import type { LocatorLayout } from './locator-layout.js';
import { Lua } from './lua.js';
import type { ReplicationGuard } from './replication-guard.js';
import type { Intent } from './router.js';

export interface Question {
  /** Shard keys, with one character for each byte. */
  readonly names: readonly string[];
  readonly intent: Intent;
}

/** A bucket's name, null for no location, or the locator's refusal to store one. */
export type Answer = string | null | Error;

export interface Membership {
  readonly members: string[];
  readonly roster: string[];
  /** The locations have been searched for buckets that left the set before keyferry first ran. */
  readonly surveyed: boolean;
  /** The buckets that an operator has closed, each `draining` or `drained`. */
  readonly closed: Readonly<Record<string, string>>;
  /** How many commands have moved keys for an operator. Undefined while one is running. */
  readonly jobs: number | undefined;
}

/** The buckets that new keys may go to. With no weights, SRANDMEMBER chooses. */
export interface Choice {
  readonly names: readonly string[];
  readonly weights: readonly number[] | undefined;
}

/**
 * KEYS: the members, the change counter, then the locations. ARGV: the questions as a letter and a number of
 * keys each, a seed when the choice is weighted, then each bucket that may be chosen and its weight. Returns the
 * answers and then the counter.
 */
const LOCATE = new Lua<Answer[]>(`
local weights = {}
for i = 3, #ARGV, 2 do weights[ARGV[i]] = tonumber(ARGV[i + 1]) end
local weighted = ARGV[2] ~= ''
if weighted then math.randomseed(ARGV[2]) end

local drawn, open, total = {}, nil, 0
local function choose()
  if not weighted then
    if #drawn == 0 then drawn = redis.call('SRANDMEMBER', KEYS[1], -math.min(#KEYS - 2, 1000)) end
    local name = table.remove(drawn)
    if not name or weights[name] then return name or false end
  end
  if not open then
    open = redis.call('SMEMBERS', KEYS[1])
    for _, member in ipairs(open) do total = total + (weights[member] or 0) end
  end
  local lot = total > 0 and math.random(total) or 1
  for _, member in ipairs(open) do
    lot = lot - (weights[member] or 0)
    if lot <= 0 then return member end
  end
  return false
end

-- A call costs several times what one more key in it does, so all are read and written together.
local answers = {}
for first = 3, #KEYS, 4000 do
  local names = redis.call('MGET', unpack(KEYS, first, math.min(first + 3999, #KEYS)))
  for i = 1, #names do answers[first + i - 3] = names[i] end
end

local placed, writes, first = {}, {}, 1
for intent, count in string.gmatch(ARGV[1], '(%a)(%d+)') do
  local last, home, apart = first + count - 1, false, false
  for i = first, last do
    local name = answers[i] or placed[KEYS[i + 2]] or false
    answers[i] = name
    apart = apart or (name and home and name ~= home)
    home = home or name
  end
  if intent == 'p' or (intent == 't' and not apart) then
    for i = first, last do
      local key = KEYS[i + 2]
      if not answers[i] and not placed[key] then
        if intent == 'p' or not home then home = choose() end
        if home then placed[key], writes[#writes + 1], writes[#writes + 2] = home, key, home end
      end
      answers[i] = answers[i] or placed[key] or false
    end
  end
  first = last + 1
end

for from = 1, #writes, 4000 do
  local stored = redis.pcall('MSETNX', unpack(writes, from, math.min(from + 3999, #writes)))
  if stored ~= 1 then
    local problem = stored == 0 and {err = 'WRONGTYPE a location is not a string'} or stored
    for i = 1, #answers do answers[i] = placed[KEYS[i + 2]] and problem or answers[i] end
  end
end
if #writes > 0 then redis.pcall('INCR', KEYS[2]) end
answers[first] = redis.call('GET', KEYS[2])
return answers`);

/** KEYS: the roster. ARGV: names to append unless they are there. */
const ENROL = new Lua<null>(`
for _, name in ipairs(ARGV) do
  if not redis.call('LPOS', KEYS[1], name) then redis.call('RPUSH', KEYS[1], name) end
end`);

/** KEYS: the members, the closed buckets. ARGV: names to add unless an operator has closed them. */
const SEED = new Lua<null>(`
for _, name in ipairs(ARGV) do
  local known = redis.call('SISMEMBER', KEYS[1], name) + redis.call('HEXISTS', KEYS[2], name) > 0
  if not known then redis.call('SADD', KEYS[1], name) end
end`);

const SURVEY_BATCH = 2000;

/** The commands that the proxy runs on the locator. */
export class Locator {
  private readonly counter: string;
  /** The locator's generation and counter when its replicas were last seen to have everything. */
  private replicated = '';

  /** Lookups have a connection to themselves, since WAIT blocks it. */
  constructor(
    private readonly lookups: MasterClient,
    private readonly upkeep: MasterClient,
    private readonly guard: ReplicationGuard,
    readonly layout: LocatorLayout,
  ) {
    this.counter = layout.own('changes');
  }

  get bucket(): Bucket {
    return this.lookups.bucket;
  }

  /**
   * Answers the questions in order, in one atomic step, with one answer for each shard key. No answer is given
   * before the locator's replicas have it, whichever proxy stored it: data written on the strength of a location
   * that a failover then loses could never be found.
   */
  locate(questions: readonly Question[], { names, weights }: Choice): Promise<Answer[]> {
    let locations = '';
    let count = 0;
    for (const question of questions) {
      for (const name of question.names) locations += this.layout.encodedLocation(name);
      count += question.names.length;
    }
    const [members, counter] = [encodedText(this.layout.members), encodedText(this.counter)];
    const ask = (redis: Redis): Promise<Answer[]> => {
      if (questions.every(({ intent }) => intent === 'read'))
        return callEncoded(redis, 'mget', { count: count + 1, text: locations + counter });
      return LOCATE.runEncoded(redis, { count: count + 2, text: members + counter + locations }, [
        questions.map((question) => `${question.intent[0]}${question.names.length}`).join(''),
        weights ? randomInt(2 ** 31) : '',
        ...names.flatMap((name, i) => [name, weights?.[i] ?? 1]),
      ]);
    };

    return this.run(this.lookups, async (redis) => {
      const { generation } = this.lookups.bucket;
      const answers = await ask(redis);
      const state = `${generation} ${answers.pop()}`;
      if (state !== this.replicated && answers.some((answer) => answer !== null)) {
        if (await this.replicate(redis)) this.replicated = state;
      }
      return answers;
    });
  }

  /** What the locations say now, for a report or for a mover, which checks them again. */
  read(shardKeys: readonly string[]): Promise<(string | null)[]> {
    return this.run(this.upkeep, (redis) => redis.mget(shardKeys.map((key) => this.layout.location(key))));
  }

  membership(): Promise<Membership> {
    const { layout } = this;
    return this.run(this.upkeep, async (redis) => {
      const [members, roster, closed, running, [surveyed, jobs]] = await Promise.all([
        redis.smembers(layout.members),
        redis.lrange(layout.own('roster'), 0, -1),
        redis.hgetall(layout.own('closed')),
        redis.exists(layout.own('job')),
        redis.mget(layout.own('surveyed'), layout.own('jobs')),
      ]);
      return {
        members,
        roster,
        closed,
        surveyed: surveyed !== null,
        jobs: running ? undefined : Number(jobs),
      };
    });
  }

  async addMembers(names: readonly string[]): Promise<void> {
    await this.change((redis) => SEED.run(redis, [this.layout.members, this.layout.own('closed')], names));
  }

  async enrol(names: readonly string[]): Promise<void> {
    await this.change((redis) => ENROL.run(redis, [this.layout.own('roster')], names));
  }

  async markSurveyed(): Promise<void> {
    await this.change((redis) => redis.set(this.layout.own('surveyed'), '1'));
  }

  /** The bucket names in all locations, a batch at a time. */
  async *namesInUse(): AsyncGenerator<string[]> {
    let cursor = '0';
    let { term } = this.upkeep.bucket;
    do {
      yield await this.run(this.upkeep, async (redis) => {
        // A cursor means nothing to another Redis process.
        if (term !== this.upkeep.bucket.term) [cursor, term] = ['0', this.upkeep.bucket.term];
        const [next, keys] = await redis.scanBuffer(
          cursor,
          'MATCH',
          this.layout.locationPattern,
          'COUNT',
          SURVEY_BATCH,
        );
        const names = keys.length > 0 ? await redis.mget(keys) : [];
        cursor = next.toString();
        return names.filter((name) => name !== null);
      });
    } while (cursor !== '0');
  }

  /** Makes a change that is safe to repeat, and waits until the replicas have it. */
  change<T>(write: (redis: Redis) => Promise<T>): Promise<T> {
    return this.run(this.upkeep, async (redis) => {
      const result = await write(redis);
      await this.replicate(redis);
      return result;
    });
  }

  /** Waits until the replicas have all that the locator has now. Returns false when there is none. */
  replicate(redis: Redis): Promise<boolean> {
    return this.guard.replicate(redis, () => redis.incrby(this.counter, 0));
  }

  private async run<T>(client: MasterClient, work: (redis: Redis) => Promise<T>): Promise<T> {
    try {
      return await client.run(work);
    } catch (error) {
      throw error instanceof ReplyError ? error : this.failure(error);
    }
  }

  failure(cause: unknown): ReplyError {
    return new ReplyError(`ERR the locator ${quote(this.lookups.bucket.name)} failed: ${messageOf(cause)}`);
  }
}
