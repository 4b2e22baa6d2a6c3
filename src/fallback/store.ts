import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { type Database, open, type RootDatabase } from 'lmdb';
import type { Logger } from 'pino';
import { bytesOf } from '../common/bytes.js';
import { messageOf } from '../common/errors.js';
import { ReplyError } from '../resp/encode.js';
import { type BacklogEntry, decodeEntry, diskBytesOf, encodeEntry, idOf } from './entry.js';

const BUCKET_LISTS_KEY = 'bucket-lists';

export interface StoreOptions {
  readonly folder: string;
  readonly maxBytes: number;
  /** Whether other processes also write to the store. */
  readonly shared: boolean;
  readonly log: Logger;
}

export interface Totals {
  entries: number;
  bytes: number;
}

/** An entry together with its id and the record that it was decoded from. */
export interface StoredEntry {
  readonly id: string;
  readonly record: Buffer;
  readonly entry: BacklogEntry;
}

interface Job {
  readonly ids: readonly string[];
  readonly work: () => unknown;
  readonly resolve: (result: never) => void;
  readonly reject: (problem: unknown) => void;
}

type Outcome = { readonly result: unknown } | { readonly problem: unknown };

function attempt({ work }: Job): Outcome {
  try {
    return { result: work() };
  } catch (problem) {
    return { problem };
  }
}

/**
 * Returns the cause of a failed commit. lmdb's own error is generic, and carries a promise that rejects with the cause.
 */
async function causeOf(error: unknown): Promise<string> {
  const { commitError } = error as { commitError?: Promise<unknown> };
  return messageOf(await (commitError?.catch((cause: unknown) => cause) ?? error));
}

/**
 * Stores the backlog on disk: the writes that Redis does not have yet, with one entry for each key.
 *
 * Jobs run in order, and all jobs that arrive during one commit share the next commit. They run inside the
 * transaction, so a job that reads and then writes is atomic, even between processes.
 */
export class Store {
  private readonly root: RootDatabase;
  private readonly entries: Database<Buffer, Buffer>;
  private readonly metadata: Database<unknown, string>;
  private committed: Totals;
  private isFresh = false;
  /** The totals of the transaction whose jobs are running. */
  private pendingTotals: Totals | undefined;
  private queue: Job[] = [];
  /** The number of uncommitted jobs for each id. */
  private readonly waiting = new Map<string, number>();
  private working: Promise<void> | undefined;
  /** Why the last commit failed. */
  private lastError: string | undefined;
  private closed = false;

  constructor(private readonly options: StoreOptions) {
    const settings = {
      path: join(options.folder, 'store.mdb'),
      // With overlapping sync, lmdb reports a commit before it is on disk.
      overlappingSync: false,
      // This class batches the jobs itself. On a full disk, lmdb's batching causes an unhandled rejection.
      eventTurnBatching: false,
      permissionsMode: 0o600,
      maxReaders: 1024,
    };
    this.root = open(settings);
    this.entries = this.root.openDB({ name: 'entries', encoding: 'binary', keyEncoding: 'binary' });
    this.metadata = this.root.openDB({ name: 'notes', encoding: 'json' });
    this.committed = this.readTotals();
  }

  get totals(): Readonly<Totals> {
    this.refresh();
    return this.committed;
  }

  /** Whether the store has no entry and no uncommitted job on a key. */
  get isEmpty(): boolean {
    return this.waiting.size === 0 && this.totals.entries === 0;
  }

  /** Whether the key has an entry or an uncommitted job. */
  has(id: string): boolean {
    return this.isWaiting(id) || (this.totals.entries > 0 && this.entries.doesExist(bytesOf(id)));
  }

  isWaiting(id: string): boolean {
    return this.waiting.has(id);
  }

  get(id: string): StoredEntry | undefined {
    this.refresh();
    const record = this.entries.getBinary(bytesOf(id));
    return record && { id, record, entry: decodeEntry(record) };
  }

  /** Returns up to `count` entries that follow the id `after`. The page ends once it exceeds `maxBytes`. */
  page(after: string | undefined, count: number, maxBytes: number): StoredEntry[] {
    this.refresh();
    const page: StoredEntry[] = [];
    let bytes = 0;
    const range = after === undefined ? {} : { start: bytesOf(`${after}\0`) };
    for (const { key, value: record } of this.entries.getRange({ ...range, limit: count })) {
      page.push({ id: key.toString('latin1'), record, entry: decodeEntry(record) });
      bytes += record.length;
      if (bytes > maxBytes) break;
    }
    return page;
  }

  getMetadata<T>(name: string): T | undefined {
    this.refresh();
    return this.metadata.get(name) as T | undefined;
  }

  /** Returns the bucket names that an entry's `absentFrom` stands for. */
  bucketList(number: number): readonly string[] {
    return this.getMetadata<string[][]>(BUCKET_LISTS_KEY)?.[number] ?? [];
  }

  /**
   * Runs a job on these keys, and resolves once its writes are on disk. Only a job may call `put`, `remove`,
   * `bucketListNumber` and `setMetadata`.
   */
  run<T>(ids: readonly string[], work: () => T): Promise<T> {
    if (this.closed) return Promise.reject(new ReplyError('ERR the proxy is shutting down'));
    return new Promise<T>((resolve, reject) => {
      for (const id of ids) this.waiting.set(id, (this.waiting.get(id) ?? 0) + 1);
      this.queue.push({ ids, work, resolve, reject });
      this.working ??= this.runQueue();
    });
  }

  /** Writes all of the entries, or none. */
  put(entries: readonly BacklogEntry[]): void {
    const totals = this.requireTransaction();
    const records = new Map(entries.map((entry) => [idOf(entry.db, entry.key), encodeEntry(entry)]));
    let added = 0;
    let growth = 0;
    for (const [id, record] of records) {
      const old = this.entries.getBinaryFast(bytesOf(id));
      if (old === undefined) added++;
      growth += diskBytesOf(id, record) - diskBytesOf(id, old);
    }
    if (growth > 0 && totals.bytes + growth > this.options.maxBytes)
      throw new ReplyError('OOM the fallback store is full (fallback-disk); the command had no effect');
    for (const [id, record] of records) this.entries.putSync(bytesOf(id), record);
    totals.entries += added;
    totals.bytes += growth;
  }

  /** Removes an entry. Returns false, and does nothing, if the key has been written again since it was read. */
  remove({ id, record }: StoredEntry): boolean {
    const totals = this.requireTransaction();
    if (!this.entries.getBinary(bytesOf(id))?.equals(record)) return false;
    this.entries.removeSync(bytesOf(id));
    totals.entries--;
    totals.bytes -= diskBytesOf(id, record);
    return true;
  }

  /** Returns the number that stands for these buckets in `absentFrom`. Lists are never deleted, as few occur. */
  bucketListNumber(buckets: readonly string[]): number {
    const lists = this.getMetadata<(readonly string[])[]>(BUCKET_LISTS_KEY) ?? [];
    const found = lists.findIndex((list) => isDeepStrictEqual(list, buckets));
    if (found >= 0) return found;
    this.setMetadata(BUCKET_LISTS_KEY, [...lists, buckets]);
    return lists.length;
  }

  setMetadata(name: string, value: unknown): void {
    this.requireTransaction();
    if (value === undefined) this.metadata.removeSync(name);
    else this.metadata.putSync(name, value);
  }

  async close(): Promise<void> {
    this.closed = true;
    await this.working;
    await this.root.close();
  }

  private requireTransaction(): Totals {
    if (this.pendingTotals !== undefined) return this.pendingTotals;
    throw new ReplyError(
      `MISCONF the fallback store cannot be written (${this.lastError}); the command had no effect`,
    );
  }

  private readTotals(): Totals {
    return (this.metadata.get('totals') as Totals | undefined) ?? { entries: 0, bytes: 0 };
  }

  /**
   * Makes the other workers' commits visible. A client may arrive from a worker that has just acknowledged its write.
   */
  private refresh(): void {
    if (!this.options.shared || this.isFresh || this.closed || this.pendingTotals !== undefined) return;
    this.root.resetReadTxn();
    this.committed = this.readTotals();
    this.isFresh = true;
    queueMicrotask(() => {
      this.isFresh = false;
    });
  }

  private async runQueue(): Promise<void> {
    do {
      await new Promise(setImmediate);
      const jobs = this.queue;
      this.queue = [];
      const outcomes = await this.commit(jobs);
      for (const [i, job] of jobs.entries()) this.finish(job, outcomes[i] as Outcome);
    } while (this.queue.length > 0);
    this.working = undefined;
  }

  private async commit(jobs: readonly Job[]): Promise<Outcome[]> {
    let outcomes: Outcome[];
    try {
      outcomes = await this.root.childTransaction(() => this.transact(jobs));
      this.lastError = undefined;
      this.root.resetReadTxn();
    } catch (error) {
      const problem = await causeOf(error);
      if (this.lastError === undefined)
        this.options.log.error({ problem }, 'cannot write to the fallback store');
      this.lastError = problem;
      this.root.resetReadTxn();
      // The jobs run again without a transaction. Those that only read succeed, and see none of the failed writes.
      outcomes = jobs.map(attempt);
    }
    this.committed = this.readTotals();
    return outcomes;
  }

  private transact(jobs: readonly Job[]): Outcome[] {
    const before = this.readTotals();
    const pendingTotals = { ...before };
    this.pendingTotals = pendingTotals;
    const outcomes = jobs.map(attempt);
    this.pendingTotals = undefined;
    // A job that threw a ReplyError has written nothing. Any other error may follow a write, so it aborts the
    // transaction.
    for (const outcome of outcomes)
      if ('problem' in outcome && !(outcome.problem instanceof ReplyError)) throw outcome.problem;
    if (pendingTotals.bytes !== before.bytes || pendingTotals.entries !== before.entries)
      this.metadata.putSync('totals', pendingTotals);
    return outcomes;
  }

  private finish(job: Job, outcome: Outcome): void {
    for (const id of job.ids) {
      const left = (this.waiting.get(id) as number) - 1;
      if (left === 0) this.waiting.delete(id);
      else this.waiting.set(id, left);
    }
    if ('problem' in outcome) job.reject(outcome.problem);
    else job.resolve(outcome.result as never);
  }
}
