/** Manages the files of a fallback-dir other than the LMDB files. */
import { existsSync, mkdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { OperatorError } from '../common/errors.js';

const FORMAT = 1;
const RESERVE_BYTES = 4 * 1024 * 1024;

export function makeFolder(folder: string): void {
  mkdirSync(folder, { recursive: true, mode: 0o700 });
}

function writeAtomically(path: string, content: string | Buffer): void {
  const tempPath = `${path}.${process.pid}`;
  try {
    writeFileSync(tempPath, content, { mode: 0o600, flush: true });
    renameSync(tempPath, path);
  } finally {
    rmSync(tempPath, { force: true });
  }
}

/** Checks the format version. It is in a plain file, so that a store in an unknown format is never opened. */
export function checkFormat(folder: string): void {
  const path = join(folder, 'format');
  if (!existsSync(path)) writeAtomically(path, `${FORMAT}\n`);
  const found = Number(readFileSync(path, 'utf8'));
  if (found === FORMAT) return;
  throw new OperatorError(
    found > FORMAT
      ? `the fallback-dir ${folder} has format ${found}, and this keyferry reads format ${FORMAT}; let the newer keyferry replay it, or use another folder`
      : `${path} does not hold a format number; is this a fallback-dir?`,
  );
}

/**
 * Creates a file that reserves disk space. It is deleted when the disk is full, as LMDB needs free pages even
 * to delete.
 */
export function createReserveFile(folder: string): void {
  const path = join(folder, 'reserve');
  try {
    if (!existsSync(path)) writeAtomically(path, Buffer.alloc(RESERVE_BYTES));
  } catch {
    // A proxy must be able to start on a full disk, to replay what is on it.
  }
}

export function deleteReserveFile(folder: string): void {
  rmSync(join(folder, 'reserve'), { force: true });
}
