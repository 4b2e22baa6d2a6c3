import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { startProxy } from '../../app/proxy.js';
import { OperatorError } from '../../common/errors.js';
import { infoField } from '../../common/info.js';
import type { ProxyOptions, RunningProxy } from '../../common/options.js';
import { quote } from '../../common/quote.js';
import { type Args, PipelineClient } from './client.js';
import type { ImportOptions } from './options.js';

/** Errors that last only as long as a failover or a move. */
const TRANSIENT_ERROR =
  /^(MASTERDOWN|LOADING|TRYAGAIN|CLUSTERDOWN|READONLY|NOREPLICAS|BUSY) |^ERR (lost the connection|the connection to|the locator)|outcome .* unknown/;
const MAY_HAVE_RUN = /outcome .* unknown/;

const TOO_OLD = 'The buckets run an older Redis than the redis-server on the PATH';
const RETRY_MS = 200;
/** How long the target may go on failing, beyond the proxy's own wait for a master. */
const TIMEOUT_MS = 60_000;
/** The location cache is kept small. A snapshot writes each key once, so a larger cache would only cost memory. */
const CACHE_SIZE = 16_384;
const CLOSE_MS = 1000;

const isTransient = (reply: unknown): boolean =>
  reply instanceof Error && TRANSIENT_ERROR.test(reply.message);

export function refusal(what: string, { message }: Error): OperatorError {
  const hint = message.includes('payload version') ? `. ${TOO_OLD}` : '';
  return new OperatorError(`the target refused ${what}: ${message}${hint}`);
}

/**
 * Returns the options of the import's proxy: only those that decide where a key goes and how it gets there. The other
 * options would do harm, because a replica may not have a key yet, and a write counts only once a master has it.
 */
function proxyAt(path: string, given: ImportOptions['proxy']): ProxyOptions {
  const { sentinels, sentinelAccess, redisAccess, sharding, limits, log } = given;
  const { poolSize, failoverWaitMs, failoverBuffer, replicaMaxLagMs } = given;
  return {
    listen: { path },
    trustClients: true,
    readFrom: 'master',
    sharding:
      sharding.mode === 'multi'
        ? { ...sharding, cacheSize: Math.min(sharding.cacheSize, CACHE_SIZE) }
        : sharding,
    sentinels,
    sentinelAccess,
    redisAccess,
    limits,
    log,
    poolSize,
    failoverWaitMs,
    failoverBuffer,
    replicaMaxLagMs,
  };
}

/** Writes to the buckets through the import's own proxy, so that keys go where any proxy would put them. */
export class Target {
  private db = 0;

  private constructor(
    readonly path: string,
    private readonly proxy: RunningProxy,
    private readonly client: PipelineClient,
    private readonly options: ImportOptions,
  ) {}

  /** Starts the proxy. `folder` must be private, because anyone who reaches the socket has the import's credentials. */
  static async open(folder: string, options: ImportOptions): Promise<Target> {
    const path = join(folder, 'proxy.sock');
    const proxy = await startProxy(proxyAt(path, options.proxy));
    try {
      const client = await PipelineClient.connect(path, "the import's own proxy");
      // The proxy waits for its servers forever, but tells a client the reason once --failover-wait has passed.
      const answer = sleep(1000).then(() => client.pipeline([['PING']]));
      const [reply] = await Promise.race([proxy.ready.then(() => []), answer]);
      if (reply instanceof Error) {
        const reason = reply.message.replace(/^LOADING .*?: /, '');
        throw new OperatorError(`cannot reach the buckets: ${reason}`);
      }
      return new Target(path, proxy, client, options);
    } catch (error) {
      await proxy.close(0);
      throw error;
    }
  }

  /**
   * Throws if a bucket could not read the private servers' dump format. `sample` is their FUNCTION DUMP with
   * no library: restoring it reaches every bucket, has its format checked, and changes nothing. Other errors
   * say nothing about the format, and are ignored.
   */
  async checkFormat(sample: Buffer): Promise<void> {
    const [reply, info] = await this.client.pipeline([
      ['FUNCTION', 'RESTORE', sample],
      ['INFO', 'server'],
    ]);
    if (!(reply instanceof Error)) return;
    const lacksFunctions = Number.parseInt(infoField(String(info), 'redis_version') ?? '', 10) < 7;
    if (lacksFunctions || reply.message.includes('payload version'))
      throw new OperatorError(
        `the target cannot read the keys. ${TOO_OLD}, which must be no newer than they are`,
      );
  }

  /** Sends each command once. Error replies are returned as values. */
  async sendOnce(db: number, commands: readonly Args[]): Promise<unknown[]> {
    if (commands.length > 0) await this.select(db);
    return this.client.pipeline(commands);
  }

  /**
   * Sends commands that do no harm when they run twice, and resends each that fails with a transient error. Once an
   * attempt may have run, `again` rewrites the command for the retries. Other error replies are returned as values.
   */
  async sendWithRetry(
    db: number,
    commands: readonly Args[],
    again = (args: Args): Args => args,
  ): Promise<unknown[]> {
    const replies = await this.sendOnce(db, commands);
    const mayHaveRun = new Set<number>();
    const giveUpAt = performance.now() + TIMEOUT_MS;
    for (let attempt = 0; ; attempt++) {
      const failed = replies.flatMap((reply, i) => (isTransient(reply) ? [i] : []));
      if (failed.length === 0 || performance.now() > giveUpAt) return replies;
      const problem = (replies[failed[0] as number] as Error).message;
      if (attempt === 0) this.options.report.note(`Waiting for the target: ${problem}`);
      await sleep(RETRY_MS);
      for (const i of failed) if (MAY_HAVE_RUN.test((replies[i] as Error).message)) mayHaveRun.add(i);
      const retried = await this.client.pipeline(
        failed.map((i) => (mayHaveRun.has(i) ? again(commands[i] as Args) : (commands[i] as Args))),
      );
      for (const [n, i] of failed.entries()) replies[i] = retried[n];
    }
  }

  /** Returns whether each key exists. Usually none does, which one EXISTS for all keys shows cheaply. */
  async exist(db: number, keys: readonly Buffer[]): Promise<boolean[]> {
    const [count] = keys.length > 1 ? await this.sendWithRetry(db, [['EXISTS', ...keys]]) : [];
    return count === 0 ? keys.map(() => false) : this.runPerKey(db, 'EXISTS', keys);
  }

  /** Runs EXISTS or UNLINK on each key separately, because the keys may be in different buckets. */
  async runPerKey(db: number, command: 'EXISTS' | 'UNLINK', keys: readonly Buffer[]): Promise<boolean[]> {
    const replies = await this.sendWithRetry(
      db,
      keys.map((key) => [command, key]),
    );
    return replies.map((reply, i) => {
      if (reply instanceof Error) throw refusal(`${command} ${quote(keys[i] as Buffer)}`, reply);
      return reply === 1;
    });
  }

  /** Selects a database and waits for the reply. After a failed SELECT, commands would run in the wrong database. */
  async select(db: number): Promise<void> {
    if (db === this.db) return;
    const [reply] = await this.sendWithRetry(this.db, [['SELECT', String(db)]]);
    if (reply instanceof Error) throw refusal(`database ${db}, which the source uses`, reply);
    this.db = db;
  }

  async close(): Promise<void> {
    this.client.close();
    await this.proxy.close(CLOSE_MS);
  }
}
