import type { Logger } from 'pino';
import { messageOf } from '../common/errors.js';
import type { AclSnapshot } from './acl-snapshot.js';
import { ABSENT, hasExpired, newEntry } from './entry.js';
import type { Outage } from './outage.js';
import type { Replayer } from './replayer.js';
import type { Store } from './store.js';

const TICK_MS = 100;
const ACL_REFRESH_MS = 1000;
/** How soon the remaining backlog is replayed again if no bucket has come back meanwhile. */
const RETRY_MS = 1000;
const RETRY_IN_OUTAGE_MS = 10_000;
const REPORT_MS = 10_000;
const SWEEP_ENTRIES = 500;
const SWEEP_BYTES = 1024 * 1024;

export interface BackgroundTaskParts {
  readonly outage: Outage;
  readonly store: Store;
  readonly aclSnapshot: AclSnapshot;
  readonly replayer: Replayer;
  readonly log: Logger;
  /** Called when the backlog becomes empty. */
  onBacklogEmpty(): void;
}

/** Runs the fallback's periodic work: ACL snapshots, replays, sweeping expired values, and log messages. */
export class BackgroundTasks {
  private readonly timer = setInterval(() => this.tick(), TICK_MS);
  private readonly running = new Set<string>();
  private readonly endedAt = new Map<string, number>();
  private serversInFallback: readonly string[] = [];
  /** The servers that were available when the last replay began. */
  private reachable = '';
  private hadBacklog = false;
  private sweptTo: string | undefined;

  constructor(private readonly parts: BackgroundTaskParts) {}

  close(): void {
    clearInterval(this.timer);
  }

  private tick(): void {
    const { outage, store, aclSnapshot, replayer, log, onBacklogEmpty } = this.parts;
    const { entries, bytes } = store.totals;
    this.logTransitions();
    if (outage.isRouting) this.start('survey', ACL_REFRESH_MS, aclSnapshot.refresh);
    if (entries === 0 && this.hadBacklog) {
      log.info('the backlog has been replayed');
      onBacklogEmpty();
    }
    this.hadBacklog = entries > 0;
    if (entries === 0) return;

    this.start('report', REPORT_MS, async () => log.warn({ entries, bytes }, 'writes are waiting for Redis'));
    this.start('sweep', 0, () => this.sweep());
    const reachable = outage.servers
      .flatMap(({ available, id, term }) => (available ? `${id}.${term}` : []))
      .join();
    if (reachable === '') this.reachable = '';
    if (reachable === '' || !outage.isRouting) return;
    const retryMs = outage.isActive ? RETRY_IN_OUTAGE_MS : RETRY_MS;
    this.start('replay', reachable === this.reachable ? retryMs : 0, () => {
      this.reachable = reachable;
      return replayer.replayAll();
    });
  }

  /** Starts a task, unless it is running or ended less than `gapMs` ago. */
  private start(task: string, gapMs: number, work: () => Promise<void>): void {
    const endedAt = this.endedAt.get(task) ?? Number.NEGATIVE_INFINITY;
    if (this.running.has(task) || performance.now() - endedAt < gapMs) return;
    this.running.add(task);
    work()
      .catch((error: unknown) =>
        this.parts.log.debug({ chore: task, problem: messageOf(error) }, 'a chore failed'),
      )
      .finally(() => {
        this.running.delete(task);
        this.endedAt.set(task, performance.now());
      });
  }

  private logTransitions(): void {
    const { outage, store, log } = this.parts;
    const serversInFallback = outage.serversInFallback.map(({ name }) => name);
    const { entries: backlog } = store.totals;
    for (const bucket of serversInFallback)
      if (!this.serversInFallback.includes(bucket)) log.warn({ bucket, backlog }, 'entering fallback');
    for (const bucket of this.serversInFallback)
      if (!serversInFallback.includes(bucket)) log.info({ bucket, backlog }, 'leaving fallback');
    this.serversInFallback = serversInFallback;
  }

  /**
   * Replaces expired values with deletes to free their space. The delete must stay, as Redis may hold an older value.
   */
  private async sweep(): Promise<void> {
    const { store } = this.parts;
    const page = store.page(this.sweptTo, SWEEP_ENTRIES, SWEEP_BYTES);
    this.sweptTo = page.at(-1)?.id;
    const now = Date.now();
    const expired = page.filter(({ entry }) => hasExpired(entry, now));
    if (expired.length === 0) return;
    await store.run([], () => {
      const unchanged = expired.filter(({ id, record }) => store.get(id)?.record.equals(record));
      store.put(
        unchanged.map(({ entry }) => ({
          ...newEntry(entry.db, entry.key, ABSENT),
          absentFrom: entry.absentFrom,
        })),
      );
    });
  }
}
