/** Sends ioredis commands whose arguments are already RESP, because ioredis encodes many arguments slowly. */

import { Command, type Redis } from 'ioredis';

/** Encodes a latin1 string as a RESP bulk string, which is latin1 too. */
export const encodedArgument = (text: string): string => `$${text.length}\r\n${text}\r\n`;

/** Encodes UTF-8 text or a number as a RESP bulk string in latin1. */
export const encodedText = (text: string | number): string =>
  encodedArgument(Buffer.from(String(text)).toString('latin1'));

/** Command arguments that are already encoded as RESP. */
export interface EncodedArguments {
  readonly count: number;
  /** The encoded arguments, as latin1. */
  readonly text: string;
}

/** An ioredis command that writes its encoded arguments unchanged. */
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
