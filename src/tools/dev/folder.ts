import { mkdtempSync, realpathSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { runOnExit } from './exit-cleanup.js';

export interface TempFolder {
  readonly path: string;
  remove(): Promise<void>;
}

/** Creates a folder that is removed even if this process dies first. */
export function makeTempFolder(): TempFolder {
  const path = mkdtempSync(join(realpathSync(tmpdir()), 'keyferry-'));
  // The second attempt removes any file that a server wrote just before its own clean-up killed it.
  const script = 'rm -rf "$1" || { sleep 2; rm -rf "$1"; }';
  const cancelCleanup = runOnExit(['/bin/sh', '-c', script, 'sh', path]);
  return {
    path,
    async remove() {
      await rm(path, { recursive: true, force: true, maxRetries: 3 });
      cancelCleanup();
    },
  };
}
