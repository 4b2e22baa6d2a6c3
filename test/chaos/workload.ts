import { createHash } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type { TestClient } from '../support/client.js';
import { RespError } from '../support/resp.js';
import type { Kind, Operation } from './history.js';
import type { Random } from './random.js';

export const SCRIPT = "return redis.call('RPUSH', KEYS[1], ARGV[1])";
const SHA = createHash('sha1').update(SCRIPT).digest('hex');

/** The keys that a client is using at one time. Now and then a new one replaces one of them. */
const LIVE_KEYS = 6;
const LONGEST_PIPELINE = 12;

interface Step {
  readonly kind: Kind;
  commands(key: string, token: string): unknown[][];
  /** Picks the result out of the last reply. */
  result?(reply): unknown;
}

const STEPS: readonly Step[] = [
  { kind: 'append', commands: (key, token) => [['RPUSH', key, token]] },
  { kind: 'append', commands: (key, token) => [['EVALSHA', SHA, 1, key, token]] },
  {
    kind: 'append',
    commands: (key, token) => [['MULTI'], ['RPUSH', key, token], ['EXEC']],
    result: (reply) => reply?.[0],
  },
  { kind: 'read', commands: (key) => [['LINDEX', key, -1]] },
  { kind: 'echo', commands: (_, token) => [['ECHO', token]] },
];

/** One client, which sends pipelines of random steps on keys of its own. */
export class Worker {
  readonly operations: Operation[] = [];
  /** Every key that it has used. */
  readonly keys: string[] = [];
  /** The keys that it is using now. */
  readonly liveKeys: string[];
  private tokens = 0;

  constructor(
    private readonly name: string,
    private readonly client: TestClient,
    private readonly random: Random,
  ) {
    this.liveKeys = Array.from({ length: LIVE_KEYS }, () => this.newKey());
  }

  async run(signal: AbortSignal): Promise<void> {
    const { random } = this;
    while (!signal.aborted) {
      if (random.below(4) === 0) this.liveKeys[random.below(LIVE_KEYS)] = this.newKey();
      const pipeline = Array.from({ length: 1 + random.below(LONGEST_PIPELINE) }, () =>
        this.send(random.pick(STEPS)),
      );
      this.operations.push(...(await Promise.all(pipeline)));
      if (this.client.isClosed) return;
      await sleep(random.below(8));
    }
  }

  private newKey(): string {
    this.keys.push(`${this.name}:${this.keys.length}`);
    return this.keys.at(-1);
  }

  private async send({ kind, commands, result = (reply) => reply }: Step): Promise<Operation> {
    const sent = {
      kind,
      key: this.random.pick(this.liveKeys),
      token: `${this.name}#${this.tokens++}`,
      sentAt: performance.now(),
    };
    const replies = await this.client.pipeline(commands(sent.key, sent.token)).catch((problem) => {
      this.client.close();
      return [new RespError(`${problem.message}; the outcome of the command is unknown`)];
    });
    const error = replies.find((reply) => reply instanceof RespError)?.message;
    const answer = error === undefined ? { reply: result(replies.at(-1)) } : { error };
    return { ...sent, answeredAt: performance.now(), ...answer };
  }
}
