import { createHash } from 'node:crypto';
import type { Redis } from 'ioredis';
import { messageOf } from '../common/errors.js';

type Argument = string | number | Buffer;

/** One of the proxy's own scripts. */
export class Lua<Result> {
  private readonly sha: string;

  constructor(private readonly source: string) {
    this.sha = createHash('sha1').update(source).digest('hex');
  }

  async run(redis: Redis, keys: readonly Argument[], args: readonly Argument[]): Promise<Result> {
    try {
      return (await redis.call('EVALSHA', [this.sha, keys.length, ...keys, ...args])) as Result;
    } catch (error) {
      if (!messageOf(error).startsWith('NOSCRIPT')) throw error;
      return (await redis.call('EVAL', [this.source, keys.length, ...keys, ...args])) as Result;
    }
  }
}
