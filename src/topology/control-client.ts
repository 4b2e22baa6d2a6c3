import type { Redis } from 'ioredis';
import { Watchdog } from '../backend/watchdog.js';
import { type ServerAccess, tlsOptionsFor } from '../common/access.js';
import type { Address } from '../common/address.js';
import { messageOf } from '../common/errors.js';
import { createRedis } from './redis-client.js';

const CONNECT_TIMEOUT_MS = 2000;

/**
 * A connection for the proxy's own work. It never reconnects or sends a command again by itself, since only
 * the caller knows whether that node is still the one to ask. It ends when it is found dead, so a command on it may
 * block for no more than a few seconds.
 */
export class ControlClient {
  private readonly redis: Redis;
  private readonly watchdog: Watchdog;
  private readonly connected: Promise<void>;
  /** Rejects the calls that are under way. */
  private readonly pending = new Set<(error: Error) => void>();
  private problem: Error | undefined;

  /** `onEnd` is called once if the connection fails, and not after `close`. */
  constructor(
    readonly address: Address,
    access: ServerAccess,
    private onEnd?: (problem: Error) => void,
  ) {
    this.redis = createRedis({
      host: address.host,
      port: address.port,
      username: access.credentials?.username,
      password: access.credentials?.password,
      tls: access.tls && tlsOptionsFor(address.host, access.tls),
      lazyConnect: true,
      retryStrategy: null,
      enableReadyCheck: false,
      enableOfflineQueue: false,
      disableClientInfo: true,
      maintNotifications: 'disabled',
      connectTimeout: CONNECT_TIMEOUT_MS,
      disconnectTimeout: 0,
    });
    this.watchdog = new Watchdog(address, access, {
      socket: () => this.redis.stream,
      activity: () => (this.redis.commandQueue.length === 0 ? 'idle' : 'expecting'),
      clientId: () => '',
      heartbeat: () => void this.redis.ping().catch(() => {}),
      dead: () => this.end(new Error('the connection went silent')),
    });
    this.redis.on('error', (error: Error) => this.end(error));
    this.redis.on('end', () => this.end(new Error('the connection closed')));
    this.connected = this.redis.connect().catch((error: Error) => this.end(error));
  }

  get ended(): boolean {
    return this.problem !== undefined;
  }

  /** Runs `work` once connected. It is rejected as soon as the connection ends, with the cause. */
  run<T>(work: (redis: Redis) => Promise<T>): Promise<T> {
    if (this.problem !== undefined) return Promise.reject(this.problem);
    return new Promise((resolve, reject) => {
      this.pending.add(reject);
      this.connected
        .then(() => work(this.redis))
        .then(resolve, (error: Error) => {
          // A socket stops being writable a moment before ioredis changes its status.
          const broken = this.redis.status !== 'ready' || !this.redis.stream.writable;
          if (!isReplyError(error) && broken) this.end(new Error('the connection closed'));
          reject(error);
        })
        .finally(() => this.pending.delete(reject));
    });
  }

  call<T = unknown>(command: string, ...args: (string | number | Buffer)[]): Promise<T> {
    return this.run((redis) => redis.call(command, ...args) as Promise<T>);
  }

  /** Ends the connection if `work` takes too long, which rejects every call on it. */
  async within<T>(ms: number, work: Promise<T>): Promise<T> {
    let settled = false;
    // After a pause of this process timers run before sockets are read, and the reply may be there already.
    const expire = (): void =>
      void setImmediate(() => settled || this.end(new Error(`no reply in ${ms} ms`)));
    const timer = setTimeout(expire, ms);
    try {
      return await work;
    } finally {
      settled = true;
      clearTimeout(timer);
    }
  }

  close(): void {
    this.onEnd = undefined;
    this.end(new Error('the connection closed'));
  }

  private end(cause: Error): void {
    if (this.problem !== undefined) return;
    // A new error, because one from ioredis carries the command that failed, which may be AUTH.
    const problem = new Error(messageOf(cause));
    this.problem = problem;
    this.watchdog.stop();
    this.redis.disconnect();
    for (const reject of this.pending) reject(problem);
    this.onEnd?.(problem);
  }
}

/** The server answered, with an error. */
export function isReplyError(error: unknown): boolean {
  return error instanceof Error && error.name === 'ReplyError';
}

/** The server wants other credentials, or more rights, than it was given. */
export function isAccessError(problem: string): boolean {
  return /\b(NOAUTH|WRONGPASS|NOPERM)\b/.test(problem);
}

/** The names and values of a flat list such as Sentinel's replies. */
export function fieldsOf(flat: readonly string[]): Record<string, string | undefined> {
  const fields: Record<string, string | undefined> = {};
  for (let i = 0; i + 1 < flat.length; i += 2) fields[flat[i] as string] = flat[i + 1];
  return fields;
}

/** Whether a problem is that of a server which is there but has not answered in time. */
export const isSlowness = (problem: string): boolean => /no reply in \d+ ms/.test(problem);
