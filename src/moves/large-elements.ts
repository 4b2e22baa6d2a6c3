/**
 * Reads and writes the elements of a key with plain commands, one at a time. A script copies each element four times
 * when reading and three times when writing, which is too slow for an element of several megabytes.
 */
import type { Redis } from 'ioredis';
import { messageOf } from '../common/errors.js';
import { isReplyError } from '../topology/control-client.js';
import { LAST_STREAM_ID } from './big-key-scripts.js';

type Word = string | number | Buffer;
/** A command's name, and its arguments without the key. */
export type KeyCommand = readonly [name: string, ...args: Word[]];

/** One key on one server. The server must have database `db`. */
export interface KeyAt {
  readonly redis: Redis;
  readonly db: number;
  readonly name: Buffer;
}

/**
 * Runs commands on a key. They are sent in one event-loop turn, so other users of the connection never see
 * the selected database change.
 */
export async function runOnKey(
  { redis, db, name }: KeyAt,
  commands: readonly KeyCommand[],
): Promise<unknown[]> {
  const replies = await Promise.all([
    redis.call('SELECT', db),
    ...commands.map(([command, ...args]) => redis.callBuffer(command, name, ...args)),
    redis.call('SELECT', 0),
  ]);
  return replies.slice(1, -1);
}

export interface Element {
  /** Where the next read begins, in the same form as a script's cursor. It is empty at the end. */
  readonly cursor: string;
  /** The commands that create the element in the target. */
  readonly commands: KeyCommand[];
}

/**
 * Returns the commands that copy the expiry times of hash fields. `pairs` alternates fields and values.
 * `shift` is how far the target's clock is ahead.
 */
async function fieldExpiries(key: KeyAt, pairs: readonly Buffer[], shift: number): Promise<KeyCommand[]> {
  const fields = pairs.filter((_, i) => i % 2 === 0);
  try {
    const [times] = await runOnKey(key, [['HPEXPIRETIME', 'FIELDS', fields.length, ...fields]]);
    return (times as number[]).flatMap((at, i): KeyCommand[] =>
      at === -1 ? [] : [['HPEXPIREAT', at < 0 ? 1 : at + shift, 'FIELDS', 1, fields[i] as Buffer]],
    );
  } catch (error) {
    // Fields cannot expire on a server that lacks the command.
    if (isReplyError(error) && /unknown command/i.test(messageOf(error))) return [];
    throw error;
  }
}

/** Reads the element at the cursor. HSCAN and SSCAN may return no element, or a few. */
export async function readElement(key: KeyAt, type: string, cursor: string, shift: number): Promise<Element> {
  const read = async <T>(...command: KeyCommand): Promise<T> => (await runOnKey(key, [command]))[0] as T;
  const end: Element = { cursor: '', commands: [] };
  if (type === 'hash' || type === 'set') {
    const [next, found] = await read<[Buffer, Buffer[]]>(
      type === 'hash' ? 'HSCAN' : 'SSCAN',
      cursor || 0,
      'COUNT',
      1,
    );
    const commands: KeyCommand[] = found.length > 0 ? [[type === 'hash' ? 'HSET' : 'SADD', ...found]] : [];
    if (type === 'hash' && found.length > 0) commands.push(...(await fieldExpiries(key, found, shift)));
    return { cursor: String(next) === '0' ? '' : String(next), commands };
  }
  if (type === 'stream') {
    const [entry] = await read<[Buffer, Buffer[]][]>('XRANGE', cursor || '-', '+', 'COUNT', 1);
    if (entry === undefined) return end;
    const id = entry[0].toString();
    return { cursor: id === LAST_STREAM_ID ? '' : `(${id}`, commands: [['XADD', id, ...entry[1]]] };
  }
  const index = Number(cursor);
  const [element, score] = await (type === 'list'
    ? read<Buffer[]>('LRANGE', index, index)
    : read<Buffer[]>('ZRANGE', index, index, 'WITHSCORES'));
  if (element === undefined) return end;
  return { cursor: String(index + 1), commands: [score ? ['ZADD', score, element] : ['RPUSH', element]] };
}
