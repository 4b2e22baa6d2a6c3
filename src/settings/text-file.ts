import { closeSync, openSync, readSync } from 'node:fs';
import { getSystemErrorMap } from 'node:util';
import { messageOf } from '../common/errors.js';

/** Large enough for any CA bundle, and small enough that a dump or device named by mistake is refused at once. */
const MAX_FILE_BYTES = 4 * 1024 * 1024;

/** What the decoder puts in place of bytes that are not text in the file's encoding. */
export const UNDECODABLE = '\ufffd';

/** Reads a small text file. The message of a thrown error gives the reason, but not the path. */
export function readTextFile(path: string): string {
  try {
    return decodeText(readSmallFile(path));
  } catch (error) {
    const { errno } = error as NodeJS.ErrnoException;
    throw new Error(getSystemErrorMap().get(errno ?? 0)?.[1] ?? messageOf(error));
  }
}

/** Reads until the end of the file, without asking for its size, because the file may be a pipe. */
function readSmallFile(path: string): Buffer {
  const buffer = Buffer.allocUnsafe(MAX_FILE_BYTES + 1);
  const descriptor = openSync(path, 'r');
  try {
    for (let length = 0; length <= MAX_FILE_BYTES; ) {
      const read = readSync(descriptor, buffer, length, buffer.length - length, null);
      if (read === 0) return buffer.subarray(0, length);
      length += read;
    }
    throw new Error('it is larger than 4mb');
  } finally {
    closeSync(descriptor);
  }
}

/** Decodes UTF-8, or UTF-16 of either byte order. A byte-order mark is optional, and is dropped. */
export function decodeText(bytes: Buffer): string {
  const order = utf16Order(bytes);
  if (order === undefined) return bytes.toString('utf8').replace(/^\ufeff/, '');
  const units = Buffer.from(bytes.subarray(0, bytes.length & ~1));
  const text = (order === 'big' ? units.swap16() : units).toString('utf16le').replace(/^\ufeff/, '');
  return units.length === bytes.length ? text : text + UNDECODABLE;
}

function utf16Order(bytes: Buffer): 'little' | 'big' | undefined {
  if (bytes[0] === 0xff && bytes[1] === 0xfe) return 'little';
  if (bytes[0] === 0xfe && bytes[1] === 0xff) return 'big';
  // Without a mark, the position of each ASCII character's zero byte shows the order. UTF-8 text has no zeros.
  let oddZeroSurplus = 0;
  for (let at = bytes.indexOf(0); at !== -1; at = bytes.indexOf(0, at + 1))
    oddZeroSurplus += at % 2 === 1 ? 1 : -1;
  if (oddZeroSurplus === 0) return undefined;
  return oddZeroSurplus > 0 ? 'little' : 'big';
}
