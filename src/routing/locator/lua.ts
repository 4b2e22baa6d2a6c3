import { createHash } from 'node:crypto';
import type { Redis } from 'ioredis';
import { messageOf } from '../../common/errors.js';
import { callEncoded, type EncodedArguments, encodedText } from './encoded-command.js';

type Argument = string | number | Buffer;

/** One of the proxy's own Lua scripts. It runs with EVALSHA, and with EVAL if Redis does not have it yet. */
export class Lua<Result> {
  private readonly sha: string;

  /** `strings` says whether the result's strings are returned as text or as Buffers. */
  constructor(
    private readonly source: string,
    private readonly strings: 'text' | 'bytes' = 'text',
  ) {
    this.sha = createHash('sha1').update(source).digest('hex');
  }

  run(redis: Redis, keys: readonly Argument[], args: readonly Argument[]): Promise<Result> {
    return this.evaluate((command, script) => {
      const all = [script, keys.length, ...keys, ...args];
      return (
        this.strings === 'text' ? redis.call(command, all) : redis.callBuffer(command, all)
      ) as Promise<Result>;
    });
  }

  /** Runs the script with keys that are already encoded, which is faster for many keys. The result has text strings. */
  runEncoded(redis: Redis, keys: EncodedArguments, args: readonly (string | number)[]): Promise<Result> {
    return this.evaluate((command, script) =>
      callEncoded(redis, command, {
        count: 2 + keys.count + args.length,
        text: encodedText(script) + encodedText(keys.count) + keys.text + args.map(encodedText).join(''),
      }),
    );
  }

  private async evaluate(call: (command: string, script: string) => Promise<Result>): Promise<Result> {
    try {
      return await call('EVALSHA', this.sha);
    } catch (error) {
      if (!messageOf(error).startsWith('NOSCRIPT')) throw error;
      return call('EVAL', this.source);
    }
  }
}
