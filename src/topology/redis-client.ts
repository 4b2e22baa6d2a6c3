import { Command, Redis, type RedisOptions } from 'ioredis';
import { withoutArguments } from '../common/passwords.js';
import { request } from '../resp/encode.js';

/** An AUTH command that hides its arguments from ioredis, which prints all arguments under `DEBUG=*`. */
class AuthCommand extends Command {
  constructor(private readonly login: readonly string[]) {
    super('auth', [], { replyEncoding: 'utf8' });
  }

  override toWritable(): Buffer {
    return request(['AUTH', ...this.login.map((word) => Buffer.from(word))]);
  }
}

/** Creates an ioredis client whose password appears neither in its debug output nor in its errors. */
export function createRedis(options: Omit<RedisOptions, 'protocol' | 'replyMapping'>): Redis {
  // In RESP2 the handshake logs in through `auth`.
  const redis = new Redis({ ...options, protocol: 2 });
  const auth = async (login: string | string[]): Promise<unknown> => {
    try {
      return await redis.sendCommand(new AuthCommand([login].flat()));
    } catch (error) {
      const { name, message } = error as Error;
      throw Object.assign(new Error(withoutArguments(message)), { name });
    }
  };
  redis.on('connecting', () => setImmediate(closeOnError, redis));
  return Object.assign(redis, { auth });
}

/** ioredis listens for only one error of a socket. A TLS socket can report more, and those would end the process. */
function closeOnError({ stream }: Partial<Redis>): void {
  stream?.on('error', () => stream.destroy());
}
