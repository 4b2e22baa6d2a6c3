import { mkdirSync, symlinkSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { checkDumpHeader } from './dump-file.js';
import { runJob } from './job.js';
import { Mirror } from './mirror.js';
import type { ImportOptions, ImportResult } from './options.js';
import { DUMP_NAME } from './private-server.js';

export async function importDump(path: string, options: ImportOptions): Promise<ImportResult> {
  checkDumpHeader(path, path);
  return runJob(options, async (job) => {
    const folder = join(job.folder, 'mirror');
    mkdirSync(folder);
    // A symbolic link needs no disk space. Redis saves by renaming, so even a save could not change the original file.
    symlinkSync(resolve(path), join(folder, DUMP_NAME));
    const mirror = await Mirror.load(folder, path, options);
    try {
      await job.copySnapshot(mirror);
    } finally {
      await mirror.server.stop();
    }
  });
}
