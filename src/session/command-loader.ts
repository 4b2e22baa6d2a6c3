import type { CommandEntry } from '../commands/describe.js';
import type { CommandOverrides } from '../commands/overrides.js';
import { CommandTable } from '../commands/table.js';
import { anyServer } from '../routing/choose.js';
import type { Router } from '../routing/router.js';
import type { Buckets } from '../topology/buckets.js';

const MIN_RELOAD_INTERVAL_MS = 10_000;

/**
 * Loads the command table from Redis's COMMAND reply, so that modules and newer servers need no change to the proxy.
 */
export class CommandLoader {
  table = new CommandTable([]);
  private loadedAt = 0;

  constructor(
    private readonly router: Router,
    private readonly topology: Buckets,
    private readonly exceptions: CommandOverrides,
  ) {}

  async load(): Promise<void> {
    this.loadedAt = performance.now();
    const entries = await this.topology.control(anyServer(this.router)).run((redis) => redis.call('COMMAND'));
    this.table = new CommandTable(entries as CommandEntry[], this.exceptions);
  }

  /** Reloads the table, unless it was loaded recently. Redis may have been upgraded, or given a module. */
  onUnknownCommand(): void {
    if (performance.now() - this.loadedAt > MIN_RELOAD_INTERVAL_MS) this.load().catch(() => {});
  }
}
