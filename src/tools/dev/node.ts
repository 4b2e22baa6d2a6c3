import { copyFileSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { type ServerAccess, tlsOptionsFor } from '../../common/access.js';
import { type Address, formatAddress } from '../../common/address.js';
import { messageOf, OperatorError } from '../../common/errors.js';
import { infoFields } from '../../common/info.js';
import { createRedis } from '../../topology/redis-client.js';
import type { Server } from './driver.js';
import { until } from './poll.js';
import type { Settings } from './settings.js';

export type NodeKind = 'redis' | 'sentinel';

/** Another program bound the port after it was picked and before the server started. */
export class PortTakenError extends OperatorError {}

const START_TIMEOUT_MS = 30_000;
const CALL_TIMEOUT_MS = 10_000;

/** One redis-server or Sentinel, which keeps its port and folder through restarts. */
export class RedisNode {
  /** The password and TLS files that a client needs. */
  readonly access: ServerAccess;
  private readonly configFile: string;
  private server: Server | undefined;
  private launching: Promise<unknown> = Promise.resolve();
  private frozen = false;
  private stopped = false;

  constructor(
    readonly kind: NodeKind,
    readonly address: Address,
    readonly folder: string,
    private readonly settings: Settings,
  ) {
    const { tls } = settings;
    const password = kind === 'redis' ? settings.redisPassword : settings.sentinelPassword;
    this.configFile = join(folder, `${kind}.conf`);
    this.access = {
      credentials: password === undefined ? undefined : { password },
      tls: tls && {
        ca: readFileSync(tls.ca),
        cert: readFileSync(tls.cert),
        key: readFileSync(tls.key),
        verify: true,
      },
    };
  }

  get pid(): number | undefined {
    return this.server?.running ? this.server.pid : undefined;
  }

  /** Whether the server is running and not frozen. */
  get live(): boolean {
    return this.server?.running === true && !this.frozen;
  }

  log(): string {
    return this.server?.log() ?? '';
  }

  /** Runs one command on a new connection, so that no connection lingers in CLIENT LIST or is stale after a restart. */
  async call<Reply = unknown>(command: string, ...args: (string | number | Buffer)[]): Promise<Reply> {
    const { credentials, tls } = this.access;
    const client = createRedis({
      ...this.address,
      password: credentials?.password,
      tls: tls && tlsOptionsFor(this.address.host, tls),
      enableReadyCheck: false,
      disableClientInfo: true,
      retryStrategy: null,
      commandTimeout: CALL_TIMEOUT_MS,
      disconnectTimeout: 0,
    });
    // The connection's error is kept, because ioredis rejects the command with only "Connection is closed".
    let connectionError: unknown;
    client.on('error', (error) => {
      connectionError ??= error;
    });
    try {
      return (await client.call(command, ...args)) as Reply;
    } catch (error) {
      throw connectionError ?? error;
    } finally {
      client.disconnect();
    }
  }

  /** Returns the fields of one section of INFO. */
  async info(section: string): Promise<Record<string, string>> {
    return infoFields(await this.call<string>('INFO', section));
  }

  /** Writes the config and `files`, which maps names to contents, to the node's folder, and starts the server. */
  async start(config: readonly string[], files: Readonly<Record<string, string>> = {}): Promise<void> {
    mkdirSync(this.folder, { recursive: true });
    for (const [name, text] of Object.entries(files)) writeFileSync(join(this.folder, name), text);
    writeFileSync(this.configFile, `${config.join('\n')}\n`);
    const { tls } = this.settings;
    // The TLS files are copied, because a server in a container sees only its own folder.
    for (const name of ['ca', 'cert', 'key'] as const) {
      if (tls) copyFileSync(tls[name], join(this.folder, `${name}.pem`));
    }
    await this.restart();
  }

  /** Kills the server if it runs, and starts it from its config file as Redis last rewrote it. */
  async restart(): Promise<void> {
    await this.kill();
    if (this.stopped) throw new Error('The topology has been stopped');
    const launching = this.launch();
    this.launching = launching.catch(() => {});
    await this.awaitAnswer(await launching);
  }

  async kill(): Promise<void> {
    await this.launching;
    await this.server?.kill();
    this.frozen = false;
  }

  async freeze(): Promise<void> {
    this.frozen = true;
    await this.server?.signal('SIGSTOP');
  }

  async thaw(): Promise<void> {
    await this.server?.signal('SIGCONT');
    this.frozen = false;
  }

  /** Kills the server permanently: a restart that is under way cannot bring it back. */
  async killPermanently(): Promise<void> {
    this.stopped = true;
    await this.kill();
  }

  private async launch(): Promise<Server> {
    const { driver, commandPrefix } = this.settings;
    const server = ['redis-server', this.configFile, ...(this.kind === 'sentinel' ? ['--sentinel'] : [])];
    const command = [...commandPrefix, ...server];
    this.server = await driver.launch({ command, folder: this.folder });
    return this.server;
  }

  private async awaitAnswer(server: Server): Promise<void> {
    // The check compares the config file, because another server on the same port would also answer a PING.
    const answers = async (): Promise<boolean> => (await this.info('server')).config_file === this.configFile;
    let reason = 'it exited';
    try {
      await until(() => !server.running || answers(), {
        timeout: START_TIMEOUT_MS,
        what: 'its first answer',
      });
      if (server.running) return;
    } catch (error) {
      reason = messageOf(error);
    }
    const log = server.log();
    await server.kill();
    const Failure = /Address (already )?in use/.test(log) ? PortTakenError : OperatorError;
    throw new Failure(
      `${this.kind} on ${formatAddress(this.address)} did not start: ${reason}. Its log:\n${log}`,
    );
  }
}
