import type { CommandEntry } from '../../../commands/describe.js';
import { optionsOf } from '../../../commands/keys.js';
import { CommandTable } from '../../../commands/table.js';
import { OperatorError } from '../../../common/errors.js';
import { infoField } from '../../../common/info.js';
import { quote } from '../../../common/quote.js';
import type { RequestFrame } from '../../../resp/request-frame.js';
import type { ImportJob } from '../job.js';
import type { Mirror } from '../mirror.js';
import type { Feed } from './feed.js';

/** Commands that appear in the write stream but change no data. */
const NOT_WRITES = new Set(['ping', 'replconf', 'publish', 'spublish']);
/** Commands that write only their first key, and read the others. */
const STORES = /^(s(union|inter|diff)|z(union|inter|diff|range)|geosearch)store$|^bitop$/;

/** About how much memory an argument takes in a bucket beyond its own bytes, once it is stored as an element. */
const ARGUMENT_OVERHEAD = 64;

interface Change {
  readonly key: Buffer;
  readonly commands: RequestFrame[];
}

function decoded(reply: unknown): unknown {
  if (Array.isArray(reply)) return reply.map(decoded);
  return Buffer.isBuffer(reply) ? reply.toString() : reply;
}

/**
 * Applies the source's writes to the target. The mirror runs every command, and the changed keys are then copied, so it
 * does not matter which buckets a command spans. The commands themselves are sent only for large keys.
 */
export class Applier {
  private unsent: Buffer[] = [];
  /** The changes that are not in the target yet, by database and by latin1 key name. */
  private changes = new Map<number, Map<string, Change>>();
  private librariesChanged = false;

  private constructor(
    private readonly job: ImportJob,
    private readonly mirror: Mirror,
    private readonly feed: Feed,
    private readonly table: CommandTable,
    private db: number,
  ) {}

  static async start(job: ImportJob, mirror: Mirror, feed: Feed): Promise<Applier> {
    const { client } = mirror.server;
    await feed.apply([]);
    const table = new CommandTable(decoded(await client.call(['COMMAND'])) as CommandEntry[]);
    // A source that is itself a replica does not start with SELECT. Its snapshot names the database.
    const db = / db=(\d+)/.exec(String(await client.call(['CLIENT', 'LIST', 'TYPE', 'master'])))?.[1];
    return new Applier(job, mirror, feed, table, Number(db ?? 0));
  }

  /** Resolves once the target has the effect of every command. */
  async apply(commands: readonly RequestFrame[]): Promise<void> {
    for (const frame of commands) {
      const name = frame.word(0);
      if (NOT_WRITES.has(name)) continue;
      this.unsent.push(frame.bytes());
      if (name === 'select') {
        this.db = Number(frame.text(1));
        continue;
      }
      this.job.commands++;
      if (name === 'flushall') await this.rebuild([...this.job.copier.importedKeys.databases]);
      else if (name === 'flushdb') await this.rebuild([this.db]);
      else if (name === 'swapdb') await this.rebuild([Number(frame.text(1)), Number(frame.text(2))]);
      else if (name === 'function') this.librariesChanged = true;
      else this.noteKeys(name, frame);
    }
    await this.flush();
  }

  private noteKeys(name: string, frame: RequestFrame): void {
    const spec = this.table.find(frame);
    if (spec === undefined) {
      throw new OperatorError(
        `the source sent ${quote(frame.arg(0))}, which the redis-server on the PATH does not know: it is older than the source, or the command is a module's`,
      );
    }
    if (spec.runsScript) {
      throw new OperatorError(
        'the source sends scripts in place of their effects, so the keys that they change are not known. It must be Redis 5 or later, with lua-replicate-commands on',
      );
    }
    const indexes = spec.keys(frame);
    for (const index of STORES.test(name) ? indexes.slice(0, 1) : indexes) this.note(this.db, frame, index);
    if (name === 'move') this.note(Number(frame.text(2)), frame, 1);
    if (name !== 'copy') return;
    for (const [option, index] of optionsOf(frame, 3, { db: 1 }))
      if (option === 'db') this.note(Number(frame.text(index)), frame, 2);
  }

  private note(db: number, frame: RequestFrame, index: number): void {
    const changes = this.changes.get(db) ?? new Map<string, Change>();
    this.changes.set(db, changes);
    const id = frame.text(index);
    const change = changes.get(id);
    if (change === undefined) changes.set(id, { key: frame.arg(index), commands: [frame] });
    else change.commands.push(frame);
  }

  /**
   * Copies whole databases again after FLUSHDB, FLUSHALL or SWAPDB. The target must not run those commands,
   * because it has other keys too.
   */
  private async rebuild(databases: readonly number[]): Promise<void> {
    const { copier } = this.job;
    for (const db of databases) this.changes.delete(db);
    await this.flush();
    for (const db of databases) {
      await copier.removeMissing(this.mirror, db);
      for await (const keys of this.mirror.keys(db)) await copier.copy(this.mirror, db, keys);
    }
  }

  private async flush(): Promise<void> {
    if (this.unsent.length === 0) return;
    const { changes, unsent, librariesChanged } = this;
    this.changes = new Map();
    this.unsent = [];
    this.librariesChanged = false;

    await this.feed.apply(unsent);
    // A replica does not answer its master, and only counts the commands that failed.
    if (Number(infoField(await this.mirror.info('stats'), 'unexpected_error_replies')) > 0) {
      const error = /sending an error to its master: (.*)/.exec(this.mirror.server.log())?.[1] ?? '';
      throw new OperatorError(
        `the redis-server on the PATH cannot run one of the source's commands, and may be older than the source: ${quote(error)}`,
      );
    }
    for (const [db, ofDb] of changes)
      await this.job.copier.copy(this.mirror, db, await this.replay(db, ofDb.values()));
    if (librariesChanged) await this.job.libraries.copy(this.mirror);
  }

  /**
   * Sends the commands on large keys to the target, without retries. Returns the keys that must be copied:
   * the small keys, and each large key whose commands may have failed.
   */
  private async replay(db: number, changes: Iterable<Change>): Promise<Buffer[]> {
    const { guard, large, target } = this.job.copier;
    const toCopy: Buffer[] = [];
    const replays: (Change & { readonly until: number })[] = [];
    const now = Date.now();
    for (const change of changes) {
      const until = large.replayableUntil(db, change.key, change.commands);
      if (until > now) replays.push({ ...change, until });
      else toCopy.push(change.key);
    }

    // EXISTS runs before and after each key's commands. A key that is missing before was evicted or deleted
    // in the target. A key that is missing after must be removed from ImportedKeys.
    const requests = replays.flatMap(({ key, commands }) => {
      const exists = ['EXISTS', key];
      return [exists, ...commands.map((frame) => frame.args()), exists];
    });
    const bytes = requests.flat().reduce((sum, arg) => sum + arg.length + ARGUMENT_OVERHEAD, 0);
    await guard.beforeWrite(bytes);
    const replies = await target.sendOnce(db, requests);
    let next = 0;
    for (const { key, commands, until } of replays) {
      const own = replies.slice(next, next + commands.length + 2);
      next += own.length;
      const ran = own[0] === 1 && own.at(-1) === 1 && !own.some((reply) => reply instanceof Error);
      if (!ran || Date.now() >= until) toCopy.push(key);
    }
    return toCopy;
  }
}
