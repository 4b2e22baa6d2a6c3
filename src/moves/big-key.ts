import type { Redis } from 'ioredis';
import { bytesOf } from '../common/bytes.js';
import { chunksOf } from '../common/collections.js';
import { messageOf, OperatorError } from '../common/errors.js';
import { quote } from '../common/quote.js';
import { isReplyError } from '../topology/control-client.js';
import { DESCRIBE, PIECE_BYTES, READ, RUN_IF_EXISTS, WRITE } from './big-key-scripts.js';
import { peakOverheadOf } from './capacity.js';
import { clockShift } from './clocks.js';
import type { CopyTarget } from './copy-target.js';
import { type KeyCommand, readElement, runOnKey } from './large-elements.js';
import { pack } from './packing.js';

/** The size limit for moving a key of a module's type. Only DUMP can read such a key, and DUMP blocks Redis. */
export const MAX_MODULE_KEY_BYTES = 8 * 1024 * 1024;
/** Redis's default limit on the length of one argument (`proto-max-bulk-len`). */
const MAX_ARGUMENT_BYTES = 512 * 1024 * 1024;
/** A rough upper bound on the memory that an element takes beyond its own bytes. */
const ELEMENT_OVERHEAD = 100;
/** The maximum number of commands in one piece that the mover builds itself. */
const MAX_PIECE_COMMANDS = 1000;
/** A key whose elements average more than this has few enough elements to copy each in its own round trip. */
const LARGE_MEAN_BYTES = 16 * 1024;
/** The maximum number of single-element reads in one piece. */
const MAX_SINGLE_READS = 200;
/** Redis finds an index of a list by walking its nodes, each of about this size. */
const LIST_NODE_BYTES = 8192;
/** The number of list nodes that Redis may walk for each element that is read. */
const NODES_PER_ELEMENT = 100;

interface TypeTraits {
  /** The command that gives the key's length. */
  readonly length: string;
  /**
   * The maximum number of elements to read with one command. It is low for types in which huge elements can
   * be adjacent.
   */
  readonly run: number;
  /** Whether the key's memory grows in jumps proportional to its size, as a hash table does. */
  readonly jumps: boolean;
}

const TYPE_TRAITS: Readonly<Record<string, TypeTraits>> = {
  string: { length: 'STRLEN', run: 1, jumps: false },
  list: { length: 'LLEN', run: 2, jumps: false },
  hash: { length: 'HLEN', run: 8, jumps: true },
  set: { length: 'SCARD', run: 8, jumps: true },
  zset: { length: 'ZCARD', run: 1, jumps: true },
  stream: { length: 'XLEN', run: 2, jumps: false },
};

export const movesInPieces = (type: string): boolean => Object.hasOwn(TYPE_TRAITS, type);

/** Returns whether the error is an ACL denial. Redis versions word this error differently inside a script. */
export const isAclDenial = (error: unknown): boolean =>
  isReplyError(error) && /NOPERM|ACL failure|user executing the script/.test(messageOf(error));

export interface BigKey {
  /** The key's name, as a latin1 string. */
  readonly name: string;
  readonly db: number;
  /** A rough estimate of the key's memory usage. */
  readonly bytes: number;
}

/** Thrown when a key cannot be copied in pieces. A key of up to `maxWholeBytes` can still be copied in one step. */
export class CannotCopyInPieces extends Error {
  constructor(
    reason: string,
    readonly bytes: number,
    readonly maxWholeBytes: number,
  ) {
    super(reason);
  }
}

/** Thrown when the key has expired, or the source has evicted it. */
class KeyGone extends Error {}

interface CopiedPiece {
  readonly cursor: string;
  readonly elements: number;
  readonly bytes: number;
}

const growthOf = ({ bytes, elements }: CopiedPiece): number => bytes + elements * ELEMENT_OVERHEAD;

const bytesIn = (words: readonly unknown[]): number =>
  words.reduce<number>((sum, word) => sum + (Buffer.isBuffer(word) ? word.length : 0), 0);

type Fields = Readonly<Record<string, string | undefined>>;

/** Returns the string and number fields of an XINFO reply, as latin1 strings. */
function fieldsIn(reply: unknown): Fields {
  const fields: Record<string, string> = {};
  const flat = reply as unknown[];
  for (let i = 0; i < flat.length; i += 2) {
    const value = flat[i + 1];
    if (Buffer.isBuffer(value)) fields[String(flat[i])] = value.toString('latin1');
    else if (typeof value === 'number') fields[String(flat[i])] = String(value);
  }
  return fields;
}

/** Copies one key a piece at a time, under its own name. No client may use the key meanwhile. */
export class BigKeyCopy {
  private readonly name: Buffer;
  private bytes: number;
  private expiry = '0';
  private clockShiftMs = 0;
  private begun = false;
  private fieldsExpire = false;

  constructor(
    private readonly source: Redis,
    private readonly target: CopyTarget,
    private readonly key: BigKey,
    private readonly afterPiece: (bytes: number) => Promise<void> | void,
  ) {
    this.name = bytesOf(key.name);
    this.bytes = key.bytes;
  }

  /**
   * Copies the key, and returns false if the key no longer exists. Unless it returns true, it leaves no
   * partial copy in the target.
   */
  async run(replace: boolean): Promise<boolean> {
    let ours = false;
    try {
      const type = await this.prepare();
      if (replace) await this.unlink();
      else if ((await this.askOn(this.target.redis, 'EXISTS', this.name)) !== undefined)
        throw new Error(`${quote(this.name)} has appeared in ${quote(this.target.name)}`);
      ours = true;
      await (type === 'stream' ? this.copyStream() : this.copyPieces(type));
      await this.compareLengths(type);
      return true;
    } catch (error) {
      if (error instanceof KeyGone) {
        if (ours || replace) await this.unlink();
        return false;
      }
      // If the connection is lost, undoing the batch deletes the partial copy.
      if (ours) await this.unlink().catch(() => {});
      throw this.explained(error);
    }
  }

  /** Reads the key's expiry time and size, checks that the target has room, and returns the key's type. */
  private async prepare(): Promise<string> {
    const { source, target } = this;
    const description = await DESCRIBE.run(source, [], [this.key.db, this.name]);
    if (description === null) throw new KeyGone();
    this.expiry = description[0].toString();
    this.bytes = description[1];
    const type = String(await this.ask('TYPE', this.name));
    if (!movesInPieces(type))
      throw new CannotCopyInPieces(`its type ${quote(type)} is a module's`, this.bytes, MAX_MODULE_KEY_BYTES);
    await target.assertRoom(this.bytes + peakOverheadOf(this.bytes));
    this.clockShiftMs = await clockShift(source, target.redis);
    return type;
  }

  private explained(error: unknown): unknown {
    const whole = (reason: string): CannotCopyInPieces =>
      new CannotCopyInPieces(reason, this.bytes, MAX_ARGUMENT_BYTES);
    if (isAclDenial(error))
      return whole('the Redis user lacks the rights for big keys, which docs/guides/secure.md lists');
    if (isReplyError(error) && messageOf(error).includes('too many results to unpack'))
      return whole('an entry has more fields than a script can write');
    return error;
  }

  /**
   * Copies every piece. `what` is the key's type, or `pending` for the pending entries of the consumer group `group`.
   */
  private async copyPieces(what: string, group = ''): Promise<void> {
    const kind = TYPE_TRAITS[what];
    const length = kind ? Number(await this.ask(kind.length, this.name)) : 0;
    const hasElements = kind !== undefined && what !== 'string';
    const allLarge = hasElements && this.bytes / length > LARGE_MEAN_BYTES;
    let [cursor, run, written, singly] = ['', kind?.run ?? 1, 0, allLarge];
    do {
      let jump = kind?.jumps ? Math.min(written, this.bytes) / 4 : 0;
      if (what === 'string' && written === 0) jump = this.bytes;
      const piece: CopiedPiece = await (singly
        ? this.copySingly(what, cursor, jump)
        : this.copyByScript([what, cursor, run, this.clockShiftMs, bytesOf(group)], jump));
      const { bytes, elements } = piece;
      cursor = piece.cursor;
      written += growthOf(piece);
      // One huge element is often followed by more.
      singly = allLarge || (hasElements && bytes > 2 * PIECE_BYTES);
      await this.afterPiece(bytes);

      // Finding an index in the middle of a long list is slow, so each LRANGE there reads more elements.
      const distance = what === 'list' ? Math.min(Number(cursor), length - Number(cursor)) : 0;
      if (distance > 0 && elements > 0) {
        const nodes = distance * Math.min(bytes / elements / LIST_NODE_BYTES, 1);
        run = Math.max(Math.ceil(nodes / NODES_PER_ELEMENT), kind?.run ?? 1);
      }
    } while (cursor !== '');
  }

  /** Copies one piece with scripts. `jump` is the memory that the key may suddenly take beyond the piece itself. */
  private async copyByScript(
    args: readonly (string | number | Buffer)[],
    jump: number,
  ): Promise<CopiedPiece> {
    const read = await READ.run(this.source, [], [this.key.db, this.name, ...args]);
    if (read === null) throw new KeyGone();
    const [cursor, elements, fieldsExpire, commands] = read;
    this.fieldsExpire ||= fieldsExpire === 1;
    const piece = { cursor: cursor.toString(), elements, bytes: bytesIn(commands) };
    await this.write(commands, growthOf(piece) + jump);
    return piece;
  }

  private async copySingly(type: string, start: string, jump: number): Promise<CopiedPiece> {
    const { name, target } = this;
    const { db } = this.key;
    const piece = { cursor: start, elements: 0, bytes: 0 };
    const commands: KeyCommand[] = [];
    do {
      const element = await readElement(
        { redis: this.source, db, name },
        type,
        piece.cursor,
        this.clockShiftMs,
      );
      commands.push(...element.commands);
      piece.cursor = element.cursor;
      piece.bytes += bytesIn(element.commands.flat());
    } while (piece.cursor !== '' && piece.bytes < PIECE_BYTES && ++piece.elements < MAX_SINGLE_READS);
    this.fieldsExpire ||= commands.some(([command]) => command === 'HPEXPIREAT');
    if (commands.length === 0) return piece;

    await target.assertRoom(growthOf(piece) + 2 * piece.bytes + jump);
    await this.write([], 0);
    // The copy could expire or be evicted between the check above and these commands, which would then create
    // a shorter key. `compareLengths` detects that, and the key must have its expiry time until then.
    if (this.expiry !== '0')
      commands.push(['PEXPIREAT', String(BigInt(this.expiry) + BigInt(this.clockShiftMs))]);
    await runOnKey({ redis: target.redis, db, name }, commands);
    this.begun = true;
    return piece;
  }

  /**
   * Copies a stream. Consumer groups come first, because pending entries can be created only while the stream is empty.
   */
  private async copyStream(): Promise<void> {
    const { name } = this;
    const list = async (...args: (string | Buffer)[]): Promise<Fields[]> =>
      ((await this.ask('XINFO', ...args)) as unknown[]).map(fieldsIn);
    const stream = fieldsIn(await this.ask('XINFO', 'STREAM', name));
    const groups = await list('GROUPS', name);

    await this.runCommands([
      ['XADD', 'MAXLEN', '0', '0-1', '', ''],
      ['XSETID', '0-0'],
      ...groups.map((group) => ['XGROUP', 'CREATE', group.name as string, '0-0']),
    ]);
    for (const group of groups) {
      const groupName = group.name as string;
      const consumers = group.consumers === '0' ? [] : await list('CONSUMERS', name, bytesOf(groupName));
      await this.runCommands(
        consumers.map((consumer) => ['XGROUP', 'CREATECONSUMER', groupName, consumer.name as string]),
      );
      if (group.pending !== '0') await this.copyPieces('pending', groupName);
    }
    await this.copyPieces('stream');

    // A server before Redis 7 has none of these counters.
    const option = (word: string, value: string | undefined): string[] =>
      value === undefined ? [] : [word, value];
    await this.runCommands([
      [
        'XSETID',
        stream['last-generated-id'] as string,
        ...option('ENTRIESADDED', stream['entries-added']),
        ...option('MAXDELETEDID', stream['max-deleted-entry-id']),
      ],
      ...groups.map((group) => [
        'XGROUP',
        'SETID',
        group.name as string,
        group['last-delivered-id'] as string,
        ...option('ENTRIESREAD', group['entries-read']),
      ]),
    ]);
  }

  /** Runs commands on the copy in the target. Each command is given without the key. */
  private async runCommands(commands: readonly (readonly string[])[]): Promise<void> {
    for (const some of chunksOf(commands, MAX_PIECE_COMMANDS)) {
      const packed = pack(some.flatMap((words) => [String(words.length), ...words]));
      await this.write([packed], packed.length + some.length * ELEMENT_OVERHEAD);
      await this.afterPiece(packed.length);
    }
  }

  /** Writes one piece to the target. With no commands, it only checks that the partial copy still exists. */
  private async write(commands: readonly Buffer[], growth: number): Promise<void> {
    const { key, name, target } = this;
    if (commands.length === 0 && !this.begun) return;
    const args = [key.db, name, this.begun ? 1 : 0, this.expiry, this.clockShiftMs, ...commands];
    const outcome = await target.write(WRITE, args, growth);
    this.begun = true;
    if (outcome === 'done') return;
    if (outcome === 'expired') throw new KeyGone();
    await this.ask('EXISTS', name);
    // A hash disappears when its last field expires. A retry skips the expired fields, so it may succeed.
    if (this.fieldsExpire) throw new Error(`the first fields of ${quote(name)} expired while it was copied`);
    throw new OperatorError(
      `${quote(target.name)} evicted or deleted ${quote(name)} while it was being copied there; give it more room`,
    );
  }

  /**
   * Throws if the two copies differ in length. The source's copy is deleted next, which would lose a write
   * that bypassed the proxies.
   */
  private async compareLengths(type: string): Promise<void> {
    const { length } = TYPE_TRAITS[type] as TypeTraits;
    const copied = await this.askOn(this.target.redis, length, this.name);
    if (copied === undefined) await this.write([], 0);
    if ((await this.ask(length, this.name)) !== copied && !this.fieldsExpire)
      throw new Error(`${quote(this.name)} changed while it was being copied`);
  }

  private async unlink(): Promise<void> {
    await this.askOn(this.target.redis, 'UNLINK', this.name);
  }

  private async ask(...command: (string | Buffer)[]): Promise<unknown> {
    const reply = await this.askOn(this.source, ...command);
    if (reply === undefined) throw new KeyGone();
    return reply;
  }

  /** Runs a command on one server. Returns undefined if that server does not have the key. */
  private async askOn(redis: Redis, ...command: (string | Buffer)[]): Promise<unknown> {
    return (await RUN_IF_EXISTS.run(redis, [], [this.key.db, this.name, ...command]))?.[0];
  }
}
