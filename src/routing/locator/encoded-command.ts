import { Command, type Redis } from 'ioredis';

/** An argument as RESP. Both have one character for each byte. */
export const encodedArgument = (text: string): string => `$${text.length}\r\n${text}\r\n`;

/** Likewise for ordinary text. */
export const encodedText = (text: string | number): string =>
  encodedArgument(Buffer.from(String(text)).toString('latin1'));

/** Arguments that are RESP already. ioredis takes an eighth of the time of a cache miss to encode one. */
export interface EncodedArguments {
  readonly count: number;
  /** With one character for each byte. */
  readonly text: string;
}

class EncodedCommand extends Command {
  constructor(
    name: string,
    private readonly encoded: EncodedArguments,
  ) {
    super(name, [], { replyEncoding: 'utf8' });
  }

  override toWritable(): Buffer {
    const { count, text } = this.encoded;
    return Buffer.from(`*${count + 1}\r\n${encodedArgument(this.name)}${text}`, 'latin1');
  }
}

export function callEncoded<Result>(redis: Redis, name: string, args: EncodedArguments): Promise<Result> {
  return redis.sendCommand(new EncodedCommand(name, args)) as Promise<Result>;
}
