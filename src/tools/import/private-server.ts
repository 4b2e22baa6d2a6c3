import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { OperatorError } from '../../common/errors.js';
import { infoField } from '../../common/info.js';
import type { Server } from '../dev/driver.js';
import { processDriver } from '../dev/process-driver.js';
import { PipelineClient } from './client.js';

/** The name under which a private server looks for a dump in its folder. */
export const DUMP_NAME = 'dump.rdb';

const POLL_MS = 10;

const CONFIG = [
  'port 0',
  'unixsocket redis.sock',
  'unixsocketperm 700',
  'save ""',
  'appendonly no',
  `dbfilename ${DUMP_NAME}`,
  'databases 16384',
  'sanitize-dump-payload yes',
  'proto-max-bulk-len 4gb',
  'client-query-buffer-limit 8gb',
  // A crash report would push the cause out of the end of the log.
  'crash-log-enabled no',
];

/** The server exited before it could answer. */
export class StartError extends OperatorError {
  constructor(readonly log: string) {
    super(`the private redis-server, which must be version 6.2 or later, did not start. Its log:\n${log}`);
  }
}

export interface StartOptions {
  readonly config?: readonly string[];
  readonly signal: AbortSignal;
  onLoading?(bytes: number, total: number): void;
}

/** A redis-server that only this process can reach, and that never writes a file. */
export class PrivateServer {
  private constructor(
    private readonly server: Server,
    readonly client: PipelineClient,
  ) {}

  /** Starts the server, and resolves once it has loaded the dump in the folder, if there is one. */
  static async start(
    folder: string,
    { config = [], signal, onLoading }: StartOptions,
  ): Promise<PrivateServer> {
    mkdirSync(folder, { recursive: true });
    writeFileSync(join(folder, 'redis.conf'), `${[...CONFIG, ...config].join('\n')}\n`, { mode: 0o600 });
    const server = await processDriver.launch({ command: ['redis-server', './redis.conf'], folder });
    let client: PipelineClient | undefined;
    try {
      for (; server.running; await sleep(POLL_MS, undefined, { signal })) {
        client ??= await PipelineClient.connect(join(folder, 'redis.sock'), 'the private redis-server').catch(
          () => undefined,
        );
        const info = String(await client?.call(['INFO', 'persistence']).catch(() => ''));
        const loading = infoField(info, 'loading');
        if (client !== undefined && loading === '0') return new PrivateServer(server, client);
        if (loading === '1') {
          const field = (name: string): number => Number(infoField(info, `loading_${name}_bytes`));
          onLoading?.(field('loaded'), field('total'));
        }
      }
      throw new StartError(server.log());
    } catch (error) {
      client?.close();
      await server.kill();
      throw error;
    }
  }

  log(): string {
    return this.server.log();
  }

  async stop(): Promise<void> {
    this.client.close();
    await this.server.kill();
  }
}
