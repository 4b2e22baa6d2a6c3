/** Explains what is wrong with a dump. This file reads only the header, and leaves the body to Redis. */
import { closeSync, openSync, readSync, statSync } from 'node:fs';
import { getSystemErrorMap } from 'node:util';
import { messageOf, OperatorError } from '../../common/errors.js';

const HEADER_LENGTH = 9;

function readHeader(path: string): string {
  // Redis reads the file again from the start, which a pipe does not allow.
  if (!statSync(path).isFile()) throw new Error('it is not a regular file');
  const header = Buffer.alloc(HEADER_LENGTH);
  const descriptor = openSync(path, 'r');
  try {
    return header.toString('latin1', 0, readSync(descriptor, header));
  } finally {
    closeSync(descriptor);
  }
}

function problemOf(header: string): string | undefined {
  if (/^(REDIS\d{4}|VALKEY\d{3})$/.test(header)) return undefined;
  if (header === '') return 'is empty';
  if ('REDIS'.startsWith(header) || /^REDIS\d{0,3}$/.test(header))
    return 'is truncated: it ends in its header';
  if (header.startsWith('\x1f\x8b')) return 'is compressed with gzip; unpack it first';
  if (/^\*\d+\r\n/.test(header)) return 'is an append-only file, not a dump; make a dump with BGSAVE';
  return 'is not a Redis dump: it does not start with "REDIS" and a version';
}

/** Throws unless the file is readable and has a dump's header. Redis would treat a missing dump as empty. */
export function checkDumpHeader(path: string, name: string): void {
  let problem: string | undefined;
  try {
    problem = problemOf(readHeader(path));
  } catch (error) {
    const { errno } = error as NodeJS.ErrnoException;
    problem = `cannot be read: ${getSystemErrorMap().get(errno ?? 0)?.[1] ?? messageOf(error)}`;
  }
  if (problem !== undefined) throw new OperatorError(`${name} ${problem}`);
}

/** Returns why Redis did not load a dump, according to its log. Returns undefined if the dump is not the cause. */
export function diagnose(log: string): string | undefined {
  const format = /Can't handle RDB format version (\d+)/.exec(log)?.[1];
  if (format !== undefined || log.includes('Wrong signature')) {
    const version = /version=([\d.]+)/.exec(log)?.[1] ?? 'on the PATH';
    return `is too new: redis-server ${version} cannot read its format${format ? `, version ${format}` : ''}. The redis-server on the PATH, and the buckets, must be as new as the source`;
  }
  const module = /The RDB file contains (?:AUX )?module data[^\n]*/.exec(log)?.[0];
  if (module !== undefined)
    return `holds the data of a module, which cannot be imported. Redis says: ${module}`;
  if (log.includes('configured to handle more than')) return 'uses a database number above 16383';
  if (/Wrong RDB checksum|RDB CRC error/.test(log)) return 'is corrupt: its checksum is wrong';
  if (/Unexpected EOF|Short read/.test(log))
    return 'is truncated or corrupt: it ends in the middle of its data';
  const reason = /Internal error in RDB reading[^\n]*-> ([^\n]*)/.exec(log)?.[1];
  if (reason !== undefined) return `is corrupt: ${reason.replace(/[^ -~]/g, '?').trim()}`;
  return /RDB ERROR DETECTED|Fatal error loading the DB/.test(log) ? 'is corrupt' : undefined;
}
