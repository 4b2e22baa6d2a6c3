import { createHash } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type { TestClient } from '../support/client.js';
import { RespError } from '../support/resp.js';
import type { Kind, Operation } from './history.js';
import { keyName } from './keys.js';
import type { Random } from './random.js';

export const SCRIPT = "return redis.call('RPUSH', KEYS[1], ARGV[1])";
const SHA = createHash('sha1').update(SCRIPT).digest('hex');
const READ_AND_APPEND = "return {redis.call('LINDEX', KEYS[1], -1), redis.call('RPUSH', KEYS[2], ARGV[1])}";

/** How many keys a client uses at a time. Now and then a new key or an old key replaces one of them. */
const LIVE_KEYS = 6;
const MAX_PIPELINE_STEPS = 12;
/** One step in this many is a rare one. */
const RARITY = 30;
const RECONNECT_MS = 50;

interface Step {
  /** What the step does with each of its keys. */
  readonly kinds: readonly Kind[];
  commands(keys: string[], tokens: string[]): unknown[][];
  /** The last reply is an array, with a result for each key. */
  readonly isArray?: boolean;
}

const STEPS: readonly Step[] = [
  { kinds: ['append'], commands: ([key], [token]) => [['RPUSH', key, token]] },
  { kinds: ['append'], commands: ([key], [token]) => [['EVALSHA', SHA, 1, key, token]] },
  {
    kinds: ['append'],
    commands: ([key], [token]) => [['MULTI'], ['RPUSH', key, token], ['EXEC']],
    isArray: true,
  },
  { kinds: ['read'], commands: ([key]) => [['LINDEX', key, -1]] },
  { kinds: ['echo'], commands: (_, [token]) => [['ECHO', token]] },
];

/** A step on two keys mostly needs a move, and moves take turns, so more of these would leave the clients idle. */
const RARE_STEPS: readonly Step[] = [
  { kinds: ['remove'], commands: ([key], [token]) => [['RENAME', key, token]] },
  { kinds: ['remove'], commands: ([key], [token]) => [['RENAME', key, token]] },
  {
    kinds: ['append', 'append'],
    commands: (keys, tokens) => [['MULTI'], ...keys.map((key, i) => ['RPUSH', key, tokens[i]]), ['EXEC']],
    isArray: true,
  },
  {
    kinds: ['read', 'append'],
    commands: (keys, tokens) => [['EVAL', READ_AND_APPEND, 2, ...keys, tokens[1]]],
    isArray: true,
  },
];

function answerOf(reply: unknown): Pick<Operation, 'reply' | 'error'> {
  if (!(reply instanceof RespError)) return { reply };
  return reply.message === 'ERR no such key' ? { reply: null } : { error: reply.message };
}

/** One client, which sends pipelines of random steps on keys of its own. */
export class ChaosClient {
  readonly operations: Operation[] = [];
  /** Every key that the client has used. */
  readonly keys: string[] = [];
  /** The keys that the client is using now. */
  readonly liveKeys: string[];
  private client: TestClient | undefined;
  private serial = 0;
  private tokens = 0;

  constructor(
    private readonly name: string,
    private readonly connect: () => Promise<TestClient>,
    private readonly random: Random,
  ) {
    this.liveKeys = Array.from({ length: LIVE_KEYS }, () => this.unusedKey());
    this.keys.push(...this.liveKeys);
  }

  async run(signal: AbortSignal): Promise<void> {
    const { random } = this;
    while (!signal.aborted) {
      if (this.client?.isClosed ?? true) this.client = await this.connect().catch(() => undefined);
      if (this.client === undefined) {
        await sleep(RECONNECT_MS);
        continue;
      }
      if (random.below(3) === 0) this.use(this.unusedKey());
      if (random.below(3) === 0) this.use(random.pick(this.keys));
      const pipeline = Array.from({ length: 1 + random.below(MAX_PIPELINE_STEPS) }, () =>
        this.send(random.pick(random.below(RARITY) === 0 ? RARE_STEPS : STEPS)),
      );
      this.operations.push(...(await Promise.all(pipeline)).flat());
      await sleep(random.below(8));
    }
  }

  unusedKey(): string {
    return keyName(this.name, this.serial++, this.random);
  }

  /** Records an unused key that a restored dump contains. The key is a list whose only element is the key's name. */
  addRestoredKey(key: string): void {
    const now = performance.now();
    const append = { kind: 'append', client: this.name, key, token: key, reply: 1 } as const;
    this.operations.push({ ...append, sentAt: now, answeredAt: now });
    this.use(key);
  }

  private use(key: string): void {
    if (!this.keys.includes(key)) this.keys.push(key);
    if (!this.liveKeys.includes(key)) this.liveKeys[this.random.below(LIVE_KEYS)] = key;
  }

  private async send({ kinds, commands, isArray }: Step): Promise<Operation[]> {
    const { client, name } = this;
    const first = this.random.below(LIVE_KEYS);
    const keys = kinds.map((_, i) => this.liveKeys[(first + i) % LIVE_KEYS]);
    const tokens = kinds.map(() => `${name}#${this.tokens++}`);
    const sentAt = performance.now();
    const replies = await client.pipeline(commands(keys, tokens)).catch((problem) => {
      client.close();
      return [new RespError(`ERR ${problem.message}; the outcome of the command is unknown`)];
    });
    const error = replies.find((reply) => reply instanceof RespError);
    const results = isArray ? replies.at(-1) : [replies.at(-1)];
    return kinds.map((kind, i) => ({
      kind,
      client: name,
      key: keys[i],
      token: tokens[i],
      sentAt,
      answeredAt: performance.now(),
      ...answerOf(error ?? results?.[i]),
    }));
  }
}
