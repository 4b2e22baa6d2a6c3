import type { Redis } from 'ioredis';
import { Watchdog } from '../backend/watchdog.js';
import { type ServerAccess, tlsOptionsFor } from '../common/access.js';
import type { Address } from '../common/address.js';
import { messageOf } from '../common/errors.js';
import { createRedis } from './redis-client.js';

const CONNECT_TIMEOUT_MS = 2000;

/**
 * A control connection: an ioredis connection to one node, for the proxy's own work.
 *
 * It never reconnects or resends by itself, because only the caller knows whether that node is still the
 * right one. A watchdog ends a silent connection, so a command may block for no more than a few seconds.
 */
export class ControlClient {
  private readonly redis: Redis;
  private readonly watchdog: Watchdog;
  private readonly connected: Promise<void>;
  /** The reject functions of the calls in flight. */
  private readonly pending = new Set<(error: Error) => void>();
  private problem: Error | undefined;

  /** Starts connecting. `onEnd` is called once if the connection fails, and not after `close`. */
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

  /** Runs `work` once connected. Rejects with the cause as soon as the connection ends. */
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

  /** Ends the connection if `work` takes longer than `ms`. That rejects every call on the connection. */
  async within<T>(ms: number, work: Promise<T>): Promise<T> {
    let settled = false;
    // The socket is read once more first. After a process pause, timers run before a waiting reply is read.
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
    // The ioredis error is replaced because it carries the failed command, which may be AUTH with its password.
    const problem = new Error(messageOf(cause));
    this.problem = problem;
    this.watchdog.stop();
    this.redis.disconnect();
    for (const reject of this.pending) reject(problem);
    this.onEnd?.(problem);
  }
}

/** Whether the error is an error reply from the server, as opposed to a connection failure. */
export function isReplyError(error: unknown): boolean {
  return error instanceof Error && error.name === 'ReplyError';
}

/** Whether the server rejected the credentials or denied a permission. */
export function isAccessError(problem: string): boolean {
  return /\b(NOAUTH|WRONGPASS|NOPERM)\b/.test(problem);
}

/** Turns a flat list of names and values, such as a Sentinel reply, into an object. */
export function fieldsOf(flat: readonly string[]): Record<string, string | undefined> {
  const fields: Record<string, string | undefined> = {};
  for (let i = 0; i + 1 < flat.length; i += 2) fields[flat[i] as string] = flat[i + 1];
  return fields;
}

/** Whether an error message says that a server did not answer within the time given to `within`. */
export const isTimeout = (problem: string): boolean => /no reply in \d+ ms/.test(problem);
