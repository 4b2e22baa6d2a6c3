/** Provides what dump imports and live imports share: the private folder, the target, and the copying of a snapshot. */
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { OperatorError } from '../../common/errors.js';
import { quote } from '../../common/quote.js';
import { footprintOf } from '../../moves/capacity.js';
import { makeTempFolder } from '../dev/folder.js';
import { BucketGuard } from './bucket-guard.js';
import { PAGE_SIZE } from './client.js';
import { Copier, EXISTING_ADVICE } from './copier.js';
import { ImportedKeys } from './imported-keys.js';
import { Libraries } from './libraries.js';
import type { Mirror } from './mirror.js';
import type { ImportOptions, ImportResult } from './options.js';
import { PrivateServer } from './private-server.js';
import { Target } from './target.js';

/** The limit leaves room for the sockets' names, as the path of a Unix socket must fit in about 100 bytes. */
const MAX_FOLDER_PATH_BYTES = 75;
const MAX_NAMED_CONFLICTS = 3;

const sum = (sizes: ReadonlyMap<number, number>): number => [...sizes.values()].reduce((a, b) => a + b, 0);

/** Holds the state of one import, and copies snapshots to the target. */
export class ImportJob {
  readonly libraries: Libraries;
  /** The number of the source's writes that came after a snapshot. */
  commands = 0;
  complete = false;
  private expired = 0;
  private dryRunResult: Partial<ImportResult> = {};

  constructor(
    readonly folder: string,
    readonly copier: Copier,
    readonly options: ImportOptions,
  ) {
    this.libraries = new Libraries(copier.target, options.existing);
  }

  get result(): ImportResult {
    const { owned: keys, skipped } = this.copier.importedKeys;
    const { expired, commands, complete } = this;
    return {
      keys,
      skipped,
      expired,
      libraries: this.libraries.count,
      commands,
      complete,
      ...this.dryRunResult,
    };
  }

  /** Makes the target match the mirror. Every check that can be made in advance runs before the first write. */
  async copySnapshot(mirror: Mirror): Promise<void> {
    const { existing, dryRun } = this.options;
    this.complete = false;
    const sizes = await mirror.sizes();
    for (const db of sizes.keys()) await this.copier.target.select(db);
    const libraries = await this.libraries.plan(mirror);

    const { guard } = this.copier;
    await guard.measure();
    if (await mirror.hasExpiringKeys()) await guard.assertClocks();

    let live = 0;
    if (existing === 'stop' || dryRun || guard.hasMemoryLimit) {
      const { seen, foreign, bytes } = await this.check(mirror, sizes);
      await guard.assertRoomForAll(bytes);
      const skipped = existing === 'skip' ? foreign : 0;
      live = seen;
      if (dryRun) this.dryRunResult = { keys: seen - skipped, skipped, libraries: libraries.size };
    }
    if (!dryRun) {
      await this.libraries.copy(mirror);
      for (const db of this.copier.importedKeys.databases) await this.copier.removeMissing(mirror, db);
      live = await this.copyAll(mirror, sizes);
      await guard.measure();
    }
    this.expired = (await mirror.expiredOnLoad()) + Math.max(sum(sizes) - live, 0);
    this.complete = true;
  }

  /**
   * Counts the keys and the foreign keys, without writing. `bytes` is the memory of the keys that the target
   * lacks, and is measured only if a bucket has a memory limit.
   */
  private async check(
    mirror: Mirror,
    sizes: ReadonlyMap<number, number>,
  ): Promise<{ seen: number; foreign: number; bytes: number }> {
    const named: string[] = [];
    let [foreign, bytes] = [0, 0];
    const seen = await this.walk(mirror, sizes, 'keys checked', undefined, async (db, keys) => {
      const found = await this.copier.foreign(db, keys);
      foreign += found.length;
      if (this.copier.guard.hasMemoryLimit) {
        const exists = await this.copier.target.exist(db, keys);
        const fresh = keys.filter((_, i) => !exists[i]);
        bytes += footprintOf({ keys: fresh.length, bytes: await mirror.bytesOf(db, fresh) });
      }
      for (const key of found.slice(0, MAX_NAMED_CONFLICTS - named.length))
        named.push(`${quote(key)} in database ${db}`);
    });
    if (foreign > 0 && this.options.existing === 'stop') {
      const list = named.join(', ') + (foreign > named.length ? ', ...' : '');
      throw new OperatorError(`the target already has ${foreign} of the keys (${list}); ${EXISTING_ADVICE}`);
    }
    return { seen, foreign, bytes };
  }

  private copyAll(mirror: Mirror, sizes: ReadonlyMap<number, number>): Promise<number> {
    const { existing, rate } = this.options;
    return this.walk(mirror, sizes, 'keys copied', rate, (db, keys) =>
      this.copier.copy(mirror, db, keys, existing === 'stop'),
    );
  }

  /** Visits every key that has not expired, and returns their number. */
  private async walk(
    mirror: Mirror,
    sizes: ReadonlyMap<number, number>,
    what: string,
    rate: number | undefined,
    visit: (db: number, keys: Buffer[]) => Promise<void>,
  ): Promise<number> {
    const { signal, report } = this.options;
    const pageSize = rate === undefined ? PAGE_SIZE : Math.min(Math.ceil(rate / 10), PAGE_SIZE);
    const total = sum(sizes);
    const startedAt = performance.now();
    let done = 0;
    report.progress({ what, done, total });
    for (const db of sizes.keys()) {
      for await (const keys of mirror.keys(db, pageSize)) {
        signal.throwIfAborted();
        await visit(db, keys);
        done += keys.length;
        report.progress({ what, done, total });
        const early = rate === undefined ? 0 : startedAt + (1000 * done) / rate - performance.now();
        if (early > 0) await sleep(early, undefined, { signal });
      }
    }
    return done;
  }
}

/** Runs `work`, and leaves no process or file behind. If the signal aborts the import, returns the result so far. */
export async function runJob(
  options: ImportOptions,
  work: (job: ImportJob) => Promise<void>,
): Promise<ImportResult> {
  const folder = makeTempFolder();
  let importedKeysServer: PrivateServer | undefined;
  let target: Target | undefined;
  let job: ImportJob | undefined;
  try {
    if (Buffer.byteLength(folder.path) > MAX_FOLDER_PATH_BYTES)
      throw new OperatorError(
        `${folder.path} is too long a path for Unix sockets; set TMPDIR to a shorter one`,
      );
    importedKeysServer = await PrivateServer.start(join(folder.path, 'ledger'), options);
    target = await Target.open(folder.path, options);
    // FUNCTION DUMP fails before Redis 7. No check is needed then, because every bucket reads the older format.
    const [sample] = await importedKeysServer.client.pipeline([['FUNCTION', 'DUMP']]);
    const [opened, importedKeys] = [target, new ImportedKeys(importedKeysServer.client)];
    return await BucketGuard.run(options, async (guard) => {
      job = new ImportJob(folder.path, new Copier(opened, importedKeys, options.existing, guard), options);
      if (Buffer.isBuffer(sample)) await opened.checkFormat(sample);
      await work(job);
      await guard.measure();
      return job.result;
    });
  } catch (error) {
    if (options.signal.aborted && (error as Error).name === 'AbortError')
      return job?.result ?? { keys: 0, skipped: 0, expired: 0, libraries: 0, commands: 0, complete: false };
    if (!(error instanceof OperatorError) || job === undefined) throw error;
    const { keys } = job.result;
    const state =
      keys === 0 ? 'No key was imported' : `The keys imported so far (${keys}) stay in the target`;
    throw new OperatorError(`${error.message.replace(/\.?\s*$/, '')}. ${state}`);
  } finally {
    await target?.close();
    await importedKeysServer?.stop();
    await folder.remove();
  }
}
