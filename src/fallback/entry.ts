/** Defines what the fallback knows about a key, and how a backlog entry is encoded on disk. */
import { createHash } from 'node:crypto';

export const NEVER = Number.POSITIVE_INFINITY;

/** The state of a key: its string value, or undefined if the key does not exist. */
export interface KeyState {
  readonly value: Buffer | undefined;
  /** In milliseconds since 1970. */
  readonly expiresAt: number;
}

export const ABSENT: KeyState = { value: undefined, expiresAt: NEVER };

/** A write that Redis does not have yet. */
export interface BacklogEntry extends KeyState {
  readonly db: number;
  readonly key: Buffer;
  /** Whether the client changed only the expiry, of a value that came from the memory cache. */
  readonly expiryOnly: boolean;
  /** For `expiryOnly`, the time from which the old expiry has removed the key, so that the replay must restore it. */
  readonly restoreFrom: number;
  /**
   * The store's number for the list of buckets that were up and lacked the key when the write was accepted.
   * If one of them has the key at replay, its value is newer. Undefined for an `expiryOnly` entry.
   */
  readonly absentFrom: number | undefined;
}

export function newEntry(db: number, key: Buffer, { value, expiresAt }: KeyState): BacklogEntry {
  return { db, key, value, expiresAt, expiryOnly: false, restoreFrom: NEVER, absentFrom: undefined };
}

export const hasExpired = ({ expiresAt }: KeyState, now: number): boolean => expiresAt <= now;

/** Longer keys are hashed, because LMDB limits a key to 1978 bytes. */
const MAX_UNHASHED_KEY_BYTES = 400;

/** Returns the id of a key in a database, as a latin1 string. */
export function idOf(db: number, bytes: Buffer, start = 0, end: number = bytes.length): string {
  return end - start > MAX_UNHASHED_KEY_BYTES
    ? `${db}#${createHash('sha256').update(bytes.subarray(start, end)).digest('base64')}`
    : `${db}:${bytes.toString('latin1', start, end)}`;
}

const HAS_VALUE = 1;
const EXPIRY_ONLY = 2;
/** A release that does not know this flag reads the entry as a plain write, so the format is still 1. */
const HAS_ABSENT_FROM = 4;
/** Flags (1 byte), database (4), key length (4), expiresAt (8), absentFrom or restoreFrom (8), then key and value. */
const HEADER_BYTES = 25;
/** About what LMDB spends on an entry, beyond its record and its id. */
const OVERHEAD_BYTES = 32;

export function encodeEntry(entry: BacklogEntry): Buffer {
  const { key, value, absentFrom } = entry;
  const record = Buffer.allocUnsafe(HEADER_BYTES + key.length + (value?.length ?? 0));
  record[0] =
    (value === undefined ? 0 : HAS_VALUE) |
    (entry.expiryOnly ? EXPIRY_ONLY : 0) |
    (absentFrom === undefined ? 0 : HAS_ABSENT_FROM);
  record.writeUInt32LE(entry.db, 1);
  record.writeUInt32LE(key.length, 5);
  record.writeDoubleLE(entry.expiresAt, 9);
  record.writeDoubleLE(absentFrom ?? entry.restoreFrom, 17);
  record.set(key, HEADER_BYTES);
  if (value !== undefined) record.set(value, HEADER_BYTES + key.length);
  return record;
}

export function decodeEntry(record: Buffer): BacklogEntry {
  const flags = record[0] as number;
  const keyEnd = HEADER_BYTES + record.readUInt32LE(5);
  return {
    db: record.readUInt32LE(1),
    key: record.subarray(HEADER_BYTES, keyEnd),
    value: flags & HAS_VALUE ? record.subarray(keyEnd) : undefined,
    expiresAt: record.readDoubleLE(9),
    expiryOnly: (flags & EXPIRY_ONLY) !== 0,
    restoreFrom: flags & HAS_ABSENT_FROM ? NEVER : record.readDoubleLE(17),
    absentFrom: flags & HAS_ABSENT_FROM ? record.readDoubleLE(17) : undefined,
  };
}

/** Returns the bytes that a record counts against the disk limit. */
export function diskBytesOf(id: string, record: Buffer | undefined): number {
  return record === undefined ? 0 : id.length + record.length + OVERHEAD_BYTES;
}
