import { accessSync, constants, existsSync, statSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import type { CheckRun } from './check-run.js';

function isWritableFolder(path: string): boolean {
  try {
    accessSync(path, constants.W_OK | constants.X_OK);
    return statSync(path).isDirectory();
  } catch {
    return false;
  }
}

/**
 * Checks that `fallback-dir` is writable. A failure is only a warning, because the proxy may run as another
 * user than the check.
 */
export function checkFallback({ findings, options }: CheckRun): void {
  if (options.fallback === undefined) return;
  const { folder } = options.fallback;
  let existing = resolve(folder);
  while (!existsSync(existing)) existing = dirname(existing);
  if (isWritableFolder(existing)) return;
  findings.add(
    'warning',
    'fallback-dir',
    folder,
    `${existing} is not a folder in which this user can write`,
    "Create fallback-dir, and give it to the proxy's user.",
  );
}
