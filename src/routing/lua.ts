import { createHash } from 'node:crypto';
import type { Redis } from 'ioredis';
import { messageOf } from '../common/errors.js';

type Argument = string | number | Buffer;

/** One of the proxy's own scripts. */
export class Lua<Result> {
  private readonly sha: string;

  /** `strings` says how the strings in its result are wanted. */
  constructor(
    private readonly source: string,
    private readonly strings: 'text' | 'bytes' = 'text',
  ) {
    this.sha = createHash('sha1').update(source).digest('hex');
  }

  async run(redis: Redis, keys: readonly Argument[], args: readonly Argument[]): Promise<Result> {
    const call = (command: string, script: string): Promise<Result> => {
      const all = [script, keys.length, ...keys, ...args];
      return (
        this.strings === 'text' ? redis.call(command, all) : redis.callBuffer(command, all)
      ) as Promise<Result>;
    };
    try {
      return await call('EVALSHA', this.sha);
    } catch (error) {
      if (!messageOf(error).startsWith('NOSCRIPT')) throw error;
      return call('EVAL', this.source);
    }
  }
}
