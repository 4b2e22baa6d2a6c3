import type { Redis } from 'ioredis';
import { messageOf } from '../common/errors.js';
import { quote } from '../common/quote.js';
import { ReplyError } from '../resp/encode.js';
import type { Bucket } from '../topology/bucket.js';
import type { MasterClient } from '../topology/master-client.js';
import type { LocatorLayout } from './locator-layout.js';
import { Lua } from './lua.js';
import type { ReplicationGuard } from './replication-guard.js';
import type { Intent } from './router.js';

export interface Question {
  readonly shardKeys: readonly Buffer[];
  readonly intent: Intent;
}

/** A bucket's name, null for no location, or the locator's refusal to store one. */
export type Answer = string | null | Error;

export interface Membership {
  readonly members: string[];
  readonly roster: string[];
  /** The locations have been searched for buckets that left the set before keyferry first ran. */
  readonly surveyed: boolean;
}

/**
 * KEYS: the members, the change counter, then the locations. ARGV: the questions as a letter and a number of
 * keys each, then the buckets that may be chosen. Returns the answers and then the counter.
 */
const LOCATE = new Lua<Answer[]>(`
local usable = {}
for i = 2, #ARGV do usable[ARGV[i]] = true end

local open
local function choose()
  local name = redis.call('SRANDMEMBER', KEYS[1])
  if not name or usable[name] then return name end
  if not open then
    open = {}
    for _, member in ipairs(redis.call('SMEMBERS', KEYS[1])) do
      if usable[member] then open[#open + 1] = member end
    end
  end
  return #open > 0 and open[math.random(#open)]
end

local answers, first, placed = {}, 3, false
for intent, count in string.gmatch(ARGV[1], '(%a)(%d+)') do
  local last, home, apart = first + count - 1, false, false
  for i = first, last do
    local name = redis.call('GET', KEYS[i])
    answers[i - 2] = name
    apart = apart or (name and home and name ~= home)
    home = home or name
  end
  if intent == 'p' or (intent == 't' and not apart) then
    for i = first, last do
      if not answers[i - 2] then
        if intent == 'p' or not home then home = choose() end
        if home then
          local stored = redis.pcall('SET', KEYS[i], home, 'NX')
          answers[i - 2] = stored and (stored.err and stored or home) or redis.call('GET', KEYS[i])
          placed = true
        end
      end
    end
  end
  first = last + 1
end
if placed then redis.pcall('INCR', KEYS[2]) end
answers[first - 2] = redis.call('GET', KEYS[2])
return answers`);

/** KEYS: the roster. ARGV: names to append unless they are there. */
const ENROL = new Lua<null>(`
for _, name in ipairs(ARGV) do
  if not redis.call('LPOS', KEYS[1], name) then redis.call('RPUSH', KEYS[1], name) end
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
  locate(questions: readonly Question[], usable: readonly string[]): Promise<Answer[]> {
    const locations = questions.flatMap(({ shardKeys }) => shardKeys.map((key) => this.layout.location(key)));
    const plan = questions.map(({ intent, shardKeys }) => `${intent[0]}${shardKeys.length}`).join('');

    return this.run(this.lookups, async (redis) => {
      const { generation } = this.lookups.bucket;
      const answers = questions.every(({ intent }) => intent === 'read')
        ? await redis.mget([...locations, this.counter])
        : await LOCATE.run(redis, [this.layout.members, this.counter, ...locations], [plan, ...usable]);
      const state = `${generation} ${answers.pop()}`;
      if (state !== this.replicated && answers.some((answer) => answer !== null)) {
        if (await this.replicate(redis)) this.replicated = state;
      }
      return answers;
    });
  }

  membership(): Promise<Membership> {
    return this.run(this.upkeep, async (redis) => {
      const [members, roster, surveyed] = await Promise.all([
        redis.smembers(this.layout.members),
        redis.lrange(this.layout.own('roster'), 0, -1),
        redis.exists(this.layout.own('surveyed')),
      ]);
      return { members, roster, surveyed: surveyed === 1 };
    });
  }

  addMembers(names: readonly string[]): Promise<void> {
    return this.change((redis) => redis.sadd(this.layout.members, ...names));
  }

  enrol(names: readonly string[]): Promise<void> {
    return this.change((redis) => ENROL.run(redis, [this.layout.own('roster')], names));
  }

  markSurveyed(): Promise<void> {
    return this.change((redis) => redis.set(this.layout.own('surveyed'), '1'));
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

  private change(write: (redis: Redis) => Promise<unknown>): Promise<void> {
    return this.run(this.upkeep, async (redis) => {
      await write(redis);
      await this.replicate(redis);
    });
  }

  private replicate(redis: Redis): Promise<boolean> {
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
