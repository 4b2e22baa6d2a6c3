import { OperatorError } from '../../common/errors.js';
import { infoField, keyspaceOf } from '../../common/info.js';
import { type Args, PAGE_SIZE, pages } from './client.js';
import { diagnose } from './dump-file.js';
import type { ImportOptions } from './options.js';
import { PrivateServer, StartError } from './private-server.js';

export interface DumpedKey {
  readonly key: Buffer;
  /** The reply to DUMP, or null for a key that is missing or has expired. */
  readonly payload: Buffer | null;
  /** When the key expires, in Unix milliseconds, or 0 for never. */
  readonly deadline: number;
}

/** The most bytes of values that this process holds at once, plus one value of any size. */
const MAX_READ_BYTES = 2 * 1024 * 1024;

/**
 * Dumps keys until the size limit is reached. It is a script because only the server knows the sizes. Expiry
 * times are capped, because Lua's numbers are exact only up to 2^53.
 */
const READ_SCRIPT = `
local values, bytes = {}, 0
for i, key in ipairs(KEYS) do
  values[2 * i] = math.min(redis.call(ARGV[1], key), 2 ^ 53 - 1024)
  local payload = redis.call('DUMP', key)
  values[2 * i - 1] = payload
  bytes = bytes + (payload and #payload or 0)
  if bytes > ${MAX_READ_BYTES} then break end
end
return values`;

/** Holds a copy of the source's data in a private redis-server. */
export class Mirror {
  private constructor(
    readonly server: PrivateServer,
    /** Whether the server has PEXPIRETIME and functions, which came with Redis 7. */
    readonly hasRedis7Commands: boolean,
  ) {}

  /** Loads the dump in `folder`. `name` is what error messages call the dump. */
  static async load(
    folder: string,
    name: string,
    { signal, report }: ImportOptions,
    config: readonly string[] = [],
  ): Promise<Mirror> {
    let server: PrivateServer | undefined;
    try {
      const onLoading = (done: number, total: number): void =>
        report.progress({ what: 'bytes loaded', done, total });
      server = await PrivateServer.start(folder, { config, signal, onLoading });
      const [known] = await server.client.call<unknown[]>(['COMMAND', 'INFO', 'pexpiretime']);
      return new Mirror(server, known !== null);
    } catch (error) {
      await server?.stop();
      const problem = error instanceof StartError ? diagnose(error.log) : undefined;
      throw problem === undefined ? error : new OperatorError(`${name} ${problem}`);
    }
  }

  async info(section: string): Promise<string> {
    return String(await this.server.client.call(['INFO', section]));
  }

  /** Returns the number of keys in each database that has any. */
  async sizes(): Promise<Map<number, number>> {
    return keyspaceOf(await this.info('keyspace'));
  }

  /** Returns the memory that these keys use. */
  async bytesOf(db: number, keys: readonly Buffer[]): Promise<number> {
    const sizes = await this.ask(
      db,
      keys.map((key) => ['MEMORY', 'USAGE', key, 'SAMPLES', '0']),
    );
    return sizes.reduce<number>((sum, size) => sum + Number(size), 0);
  }

  async hasExpiringKeys(): Promise<boolean> {
    return /expires=[1-9]/.test(await this.info('keyspace'));
  }

  /** Returns the number of expired keys that Redis skipped while it loaded the dump. */
  async expiredOnLoad(): Promise<number> {
    return Number(infoField(await this.info('persistence'), 'rdb_last_load_keys_expired') ?? 0);
  }

  keys(db: number, pageSize: number = PAGE_SIZE): AsyncGenerator<Buffer[]> {
    return pages(async (cursor) => (await this.ask(db, [['SCAN', cursor, 'COUNT', String(pageSize)]]))[0]);
  }

  async missing(db: number, keys: readonly Buffer[]): Promise<Buffer[]> {
    const found = await this.ask(
      db,
      keys.map((key) => ['EXISTS', key]),
    );
    return keys.filter((_, i) => found[i] === 0);
  }

  /** Yields the values of the keys, in batches of bounded size. */
  async *read(db: number, keys: readonly Buffer[]): AsyncGenerator<DumpedKey[]> {
    for (let next = 0, count = PAGE_SIZE; next < keys.length; ) {
      const some = keys.slice(next, next + count);
      const base = this.hasRedis7Commands ? 0 : Date.now();
      const script = [
        'EVAL',
        READ_SCRIPT,
        String(some.length),
        ...some,
        this.hasRedis7Commands ? 'PEXPIRETIME' : 'PTTL',
      ];
      const [flat] = (await this.ask(db, [script])) as [unknown[]];
      const values = some.slice(0, flat.length / 2).map((key, i) => {
        const time = flat[2 * i + 1] as number;
        return { key, payload: flat[2 * i] as Buffer | null, deadline: time < 0 ? 0 : base + time };
      });
      next += values.length;
      count = Math.min(2 * values.length, PAGE_SIZE);
      yield values;
    }
  }

  private async ask(db: number, commands: readonly Args[]): Promise<unknown[]> {
    return (await this.server.client.all([['SELECT', String(db)], ...commands])).slice(1);
  }
}
