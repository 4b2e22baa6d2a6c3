import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { startProxy } from '../../app/proxy.js';
import { OperatorError } from '../../common/errors.js';
import { infoField } from '../../common/info.js';
import type { ProxyOptions, RunningProxy } from '../../common/options.js';
import { quote } from '../../common/quote.js';
import { type Args, Client } from './client.js';
import type { ImportOptions } from './options.js';

/** Errors that a failover or a move causes, and that end with it. */
const PASSING =
  /^(MASTERDOWN|LOADING|TRYAGAIN|CLUSTERDOWN|READONLY|NOREPLICAS|BUSY) |^ERR (lost the connection|the connection to|the locator)|outcome .* unknown/;
const MAY_HAVE_RUN = /outcome .* unknown/;

const TOO_OLD = 'The buckets run an older Redis than the redis-server on the PATH';
const RETRY_MS = 200;
/** How long the target may go on failing, beyond the proxy's own wait for a master. */
const TIMEOUT_MS = 60_000;
/** A snapshot passes each key once, so a full cache of locations would only cost memory. */
const CACHE_SIZE = 16_384;
const CLOSE_MS = 1000;

const isPassing = (reply: unknown): boolean => reply instanceof Error && PASSING.test(reply.message);

export function refusal(what: string, { message }: Error): OperatorError {
  const hint = message.includes('payload version') ? `. ${TOO_OLD}` : '';
  return new OperatorError(`the target refused ${what}: ${message}${hint}`);
}

/**
 * Takes only what decides where a key goes and how it gets there. The rest of the proxies' configuration would do
 * harm here: a replica may not have a key yet, and a write counts only once a master has it.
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

/** The buckets, reached through a proxy of the import's own, so that keys go where any proxy would put them. */
export class Target {
  private db = 0;

  private constructor(
    readonly path: string,
    private readonly proxy: RunningProxy,
    private readonly client: Client,
    private readonly options: ImportOptions,
  ) {}

  /** `folder` must be private: whoever reaches the socket has the import's credentials. */
  static async open(folder: string, options: ImportOptions): Promise<Target> {
    const path = join(folder, 'proxy.sock');
    const proxy = await startProxy(proxyAt(path, options.proxy));
    try {
      const client = await Client.connect(path, "the import's own proxy");
      // The proxy waits for its servers for ever, but tells a client the reason once --failover-wait is over.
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
   * Throws if a bucket could not read what the private servers dump. `sample` is their FUNCTION DUMP of no library:
   * restoring it reaches every bucket, has its format checked, and changes nothing. Other refusals say nothing.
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

  /** Sends each command once. Error replies are values. */
  async once(db: number, commands: readonly Args[]): Promise<unknown[]> {
    if (commands.length > 0) await this.select(db);
    return this.client.pipeline(commands);
  }

  /**
   * For commands that do no harm when they run twice: any that meets a failover is sent again. Once an attempt
   * may have run, it is in the form that `again` gives it. Other error replies are values.
   */
  async repeating(
    db: number,
    commands: readonly Args[],
    again = (args: Args): Args => args,
  ): Promise<unknown[]> {
    const replies = await this.once(db, commands);
    const doubtful = new Set<number>();
    const giveUpAt = performance.now() + TIMEOUT_MS;
    for (let attempt = 0; ; attempt++) {
      const failed = replies.flatMap((reply, i) => (isPassing(reply) ? [i] : []));
      if (failed.length === 0 || performance.now() > giveUpAt) return replies;
      const problem = (replies[failed[0] as number] as Error).message;
      if (attempt === 0) this.options.report.note(`Waiting for the target: ${problem}`);
      await sleep(RETRY_MS);
      for (const i of failed) if (MAY_HAVE_RUN.test((replies[i] as Error).message)) doubtful.add(i);
      const retried = await this.client.pipeline(
        failed.map((i) => (doubtful.has(i) ? again(commands[i] as Args) : (commands[i] as Args))),
      );
      for (const [n, i] of failed.entries()) replies[i] = retried[n];
    }
  }

  /** Whether each key exists. Usually none does, and one command shows that for far less than one for each key. */
  async exist(db: number, keys: readonly Buffer[]): Promise<boolean[]> {
    const [count] = keys.length > 1 ? await this.repeating(db, [['EXISTS', ...keys]]) : [];
    return count === 0 ? keys.map(() => false) : this.each(db, 'EXISTS', keys);
  }

  /** Runs EXISTS or UNLINK on each key by itself, since the keys may be anywhere. */
  async each(db: number, command: 'EXISTS' | 'UNLINK', keys: readonly Buffer[]): Promise<boolean[]> {
    const replies = await this.repeating(
      db,
      keys.map((key) => [command, key]),
    );
    return replies.map((reply, i) => {
      if (reply instanceof Error) throw refusal(`${command} ${quote(keys[i] as Buffer)}`, reply);
      return reply === 1;
    });
  }

  /** Waits for the reply, because after a failed SELECT commands would land in the wrong database. */
  async select(db: number): Promise<void> {
    if (db === this.db) return;
    const [reply] = await this.repeating(this.db, [['SELECT', String(db)]]);
    if (reply instanceof Error) throw refusal(`database ${db}, which the source uses`, reply);
    this.db = db;
  }

  async close(): Promise<void> {
    this.client.close();
    await this.proxy.close(CLOSE_MS);
  }
}
