/**
 * Imports from a running server by acting as its replica. The data takes this path:
 *
 * source -> link -> snapshot file ---------------> mirror -> copier -> the import's proxy -> buckets
 *                -> spool -> reader -> applier -> feed -^
 */
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { formatAddress } from '../../../common/address.js';
import { checkDumpHeader } from '../dump-file.js';
import { type ImportJob, runJob } from '../job.js';
import { Mirror } from '../mirror.js';
import type { ImportOptions, ImportResult } from '../options.js';
import { DUMP_NAME } from '../private-server.js';
import { Applier } from './applier.js';
import { Feed } from './feed.js';
import { refuseOwnBucket, refuseUnfitSource } from './own-bucket.js';
import { discard, type Source, SourceLink, type Sync } from './source-link.js';
import { StreamReader } from './stream-reader.js';

/**
 * The most bytes of the write stream that are applied in one batch. A key that changes often in a batch is copied once.
 */
const MAX_BATCH_BYTES = 256 * 1024;
const LAG_REPORT_MS = 200;

/** Copies each snapshot that the source sends, and applies the write stream that follows it. */
class LiveImport {
  private readonly link: SourceLink;
  private wake = (): void => {};

  constructor(
    private readonly job: ImportJob,
    private readonly source: Source,
  ) {
    this.link = new SourceLink(source, job.folder, job.options.report, () => this.wake());
  }

  async run(): Promise<void> {
    const { signal, dryRun, report } = this.job.options;
    const stop = (): void => {
      if (this.job.complete && !this.link.up)
        report.note('The link is down: whatever the source has taken since it dropped is not imported.');
      void this.link.close().then(() => this.wake());
    };
    signal.addEventListener('abort', stop);
    try {
      while (!signal.aborted && !(dryRun && this.job.complete)) {
        const sync = this.link.claim();
        if (sync === undefined) await this.waitForChange();
        else await this.follow(sync).finally(() => discard(sync));
      }
    } finally {
      signal.removeEventListener('abort', stop);
      await this.link.close();
      if (this.link.behind) this.job.complete = false;
      const unused = this.link.claim();
      if (unused !== undefined) discard(unused);
    }
  }

  private async waitForChange(): Promise<void> {
    if (this.link.failure !== undefined) throw this.link.failure;
    await new Promise<void>((resolve) => {
      this.wake = resolve;
    });
  }

  /** Copies a snapshot and applies its write stream, until the import is stopped or a newer snapshot arrives. */
  private async follow(sync: Sync): Promise<void> {
    const { job } = this;
    const name = `the snapshot of ${formatAddress(this.source.address)}`;
    const feed = new Feed();
    let mirror: Mirror | undefined;
    job.complete = false;
    try {
      checkDumpHeader(join(sync.folder, DUMP_NAME), name);
      mirror = await Mirror.load(sync.folder, name, job.options, await feed.listen());
      rmSync(join(sync.folder, DUMP_NAME));
      const applier = await Applier.start(job, mirror, feed);
      await job.copySnapshot(mirror);
      if (job.options.dryRun) return;
      job.options.report.note('The snapshot is in. Following the writes until stopped.');
      await this.stream(sync, applier);
    } finally {
      feed.close();
      await mirror?.server.stop();
    }
  }

  private async stream(sync: Sync, applier: Applier): Promise<void> {
    const { job, link } = this;
    const { spool } = sync;
    const reader = new StreamReader(spool.taken);
    const advance = (): void => {
      sync.applied = reader.offset;
      link.acknowledge();
    };
    advance();
    const lagTimer = setInterval(() => {
      const bytes = spool.received - sync.applied;
      const linked = link.up && link.sync === sync;
      job.options.report.lag({ bytes, ms: spool.waitedMs(sync.applied), linked, commands: job.commands });
    }, LAG_REPORT_MS);
    try {
      while (link.sync === sync) {
        const chunk = spool.take(MAX_BATCH_BYTES);
        if (chunk !== undefined) {
          await applier.apply(reader.read(chunk));
          advance();
        } else if (job.options.signal.aborted) {
          return;
        } else {
          await this.waitForChange();
        }
      }
    } finally {
      clearInterval(lagTimer);
    }
  }
}

/** Copies a live server and follows its writes. After the signal it applies what has arrived, and resolves. */
export function importLive(source: Source, options: ImportOptions): Promise<ImportResult> {
  return runJob(options, async (job) => {
    await refuseOwnBucket(source, job.copier.target);
    await refuseUnfitSource(source, job.copier.guard);
    await new LiveImport(job, source).run();
  });
}
