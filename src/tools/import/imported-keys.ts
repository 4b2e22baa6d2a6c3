import { type Args, PAGE_SIZE, type PipelineClient, pages } from './client.js';

/**
 * Records which keys of the target came from the source. Only these keys may be deleted, or overwritten
 * without `--replace`. The names are kept in a private redis-server, which outlives each mirror and keeps
 * them off this process's heap.
 */
export class ImportedKeys {
  /** The databases that have received a key from the source. */
  readonly databases = new Set<number>();
  owned = 0;
  skipped = 0;

  constructor(private readonly client: PipelineClient) {}

  async owns(db: number, keys: readonly Buffer[]): Promise<boolean[]> {
    if (keys.length === 0 || !this.databases.has(db)) return keys.map(() => false);
    return (await this.client.call<number[]>(['SMISMEMBER', `owned:${db}`, ...keys])).map(Boolean);
  }

  async own(db: number, keys: readonly Buffer[]): Promise<void> {
    this.databases.add(db);
    this.owned += await this.change(['SADD', `owned:${db}`], keys);
    if (this.skipped > 0) this.skipped -= await this.change(['SREM', `skipped:${db}`], keys);
  }

  async disown(db: number, keys: readonly Buffer[]): Promise<void> {
    this.owned -= await this.change(['SREM', `owned:${db}`], keys);
  }

  /** Records keys as skipped. Each key counts once, however often the source writes to it. */
  async skip(db: number, keys: readonly Buffer[]): Promise<void> {
    this.skipped += await this.change(['SADD', `skipped:${db}`], keys);
  }

  keys(db: number): AsyncGenerator<Buffer[]> {
    return pages((cursor) => this.client.call(['SSCAN', `owned:${db}`, cursor, 'COUNT', String(PAGE_SIZE)]));
  }

  private async change(command: Args, keys: readonly Buffer[]): Promise<number> {
    return keys.length === 0 ? 0 : this.client.call<number>([...command, ...keys]);
  }
}
