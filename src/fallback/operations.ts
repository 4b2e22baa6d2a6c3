/** Implements the commands that the fallback can answer. A command that throws a ReplyError has written nothing. */
import { wrongArity } from '../commands/errors.js';
import type { Command } from '../commands/spec.js';
import { array, bulk, integer, nil, OK, type Protocol, ReplyError } from '../resp/encode.js';
import { ABSENT, type BacklogEntry, hasExpired, type KeyState, NEVER, newEntry } from './entry.js';
import { parseExpire, parseSet } from './expiry.js';

/** One client's view of the keys. */
export interface Keyspace {
  readonly db: number;
  readonly protocol: Protocol;
  readonly now: number;
  /** Whether a key that is in neither the backlog nor the cache counts as missing. */
  readonly missIsNil: boolean;
  backlogEntry(key: Buffer): BacklogEntry | undefined;
  cached(key: Buffer): KeyState | undefined;
  maySet(key: Buffer): boolean;
  put(entries: readonly BacklogEntry[]): void;
}

export interface Operation {
  readonly writes: boolean;
  run(command: Command, keyspace: Keyspace): Buffer;
}

export const refusal = (reason: string): ReplyError =>
  new ReplyError(`MASTERDOWN the bucket is in fallback, and ${reason}`);

export const needsRedis = (name: string): ReplyError => refusal(`'${name}' needs Redis`);

function lookUp(keyspace: Keyspace, key: Buffer): KeyState | undefined {
  const known = keyspace.backlogEntry(key) ?? keyspace.cached(key);
  return known !== undefined && hasExpired(known, keyspace.now) ? ABSENT : known;
}

function read(keyspace: Keyspace, key: Buffer, missIsNil = keyspace.missIsNil): KeyState {
  const known = lookUp(keyspace, key) ?? (missIsNil ? ABSENT : undefined);
  if (known === undefined) throw refusal('the proxy does not know this key');
  return known;
}

function valueReply(keyspace: Keyspace, key: Buffer): Buffer {
  const { value } = read(keyspace, key);
  return value === undefined ? nil(keyspace.protocol) : bulk(value);
}

function expiryReply({ spec, frame }: Command, keyspace: Keyspace): Buffer {
  const { value, expiresAt } = read(keyspace, frame.arg(1));
  if (value === undefined) return integer(-2);
  if (expiresAt === NEVER) return integer(-1);
  const ms = spec.name.endsWith('ttl') ? expiresAt - keyspace.now : expiresAt;
  return integer(spec.name.startsWith('p') ? ms : Math.round(ms / 1000));
}

function set(command: Command, keyspace: Keyspace): Buffer {
  const key = command.frame.arg(1);
  const request = parseSet(command, keyspace.now);
  if (request.conditional) throw refusal('SET with NX, XX or GET needs Redis');
  // KEEPTTL needs a known key. Treating an unknown key as missing would remove an expiry that the client wants kept.
  const expiresAt = request.expiresAt ?? read(keyspace, key, false).expiresAt;
  keyspace.put([newEntry(keyspace.db, key, { value: command.frame.arg(request.valueIndex), expiresAt })]);
  return OK;
}

function setMany({ spec, frame }: Command, keyspace: Keyspace): Buffer {
  if (frame.count % 2 === 0) throw new ReplyError(wrongArity(spec.name));
  const entryAt = (i: number): BacklogEntry =>
    newEntry(keyspace.db, frame.arg(i), { value: frame.arg(i + 1), expiresAt: NEVER });
  keyspace.put(spec.keys(frame).map(entryAt));
  return OK;
}

function remove({ frame }: Command, keyspace: Keyspace): Buffer {
  const keys = [...new Map(frame.args(1).map((key) => [key.toString('latin1'), key])).values()];
  const existing = keys.filter((key) => lookUp(keyspace, key)?.value !== undefined);
  keyspace.put(keys.map((key) => newEntry(keyspace.db, key, ABSENT)));
  return integer(existing.length);
}

function expire(command: Command, keyspace: Keyspace): Buffer {
  const key = command.frame.arg(1);
  const { expiresAt, replaces } = parseExpire(command, keyspace.now);
  const current = read(keyspace, key);
  if (current.value === undefined || !replaces(current.expiresAt)) return integer(0);
  const entry = keyspace.backlogEntry(key) ?? {
    ...newEntry(keyspace.db, key, current),
    expiryOnly: true,
    restoreFrom: keyspace.maySet(key) ? current.expiresAt : NEVER,
  };
  keyspace.put([{ ...entry, expiresAt }]);
  return integer(1);
}

const TABLE: readonly [names: string, writes: boolean, run: Operation['run']][] = [
  ['get', false, ({ frame }, keyspace) => valueReply(keyspace, frame.arg(1))],
  ['mget', false, ({ frame }, keyspace) => array(frame.args(1).map((key) => valueReply(keyspace, key)))],
  [
    'exists',
    false,
    ({ frame }, keyspace) => integer(frame.args(1).filter((key) => read(keyspace, key).value).length),
  ],
  ['ttl pttl expiretime pexpiretime', false, expiryReply],
  ['set setex psetex', true, set],
  ['mset', true, setMany],
  ['del unlink', true, remove],
  ['expire pexpire expireat pexpireat persist', true, expire],
];

export const OPERATIONS: ReadonlyMap<string, Operation> = new Map(
  TABLE.flatMap(([names, writes, run]) => names.split(' ').map((name) => [name, { writes, run }] as const)),
);
