import { OperatorError } from '../../common/errors.js';
import { quote } from '../../common/quote.js';
import { footprintOf } from '../../moves/capacity.js';
import type { BucketGuard } from './bucket-guard.js';
import type { Args } from './client.js';
import type { ImportedKeys } from './imported-keys.js';
import { LargeKeys } from './large-keys.js';
import type { DumpedKey, Mirror } from './mirror.js';
import type { ExistingKeyPolicy } from './options.js';
import { refusal, type Target } from './target.js';

export const EXISTING_ADVICE = '--replace overwrites what exists, and --skip-existing keeps it';

const keysOf = (values: readonly DumpedKey[]): Buffer[] => values.map(({ key }) => key);

/** Adds REPLACE to a RESTORE. A retry needs it, because the first attempt may already have created the key. */
const replacing = (restore: Args): Args => (restore.at(-1) === 'REPLACE' ? restore : [...restore, 'REPLACE']);

/** Copies keys from the mirror to the target. Copying a key twice does no harm. */
export class Copier {
  readonly large = new LargeKeys();

  constructor(
    readonly target: Target,
    readonly importedKeys: ImportedKeys,
    private readonly existing: ExistingKeyPolicy,
    readonly guard: BucketGuard,
  ) {}

  /** Returns the foreign keys among `keys`: those that exist in the target and were not written by the import. */
  async foreign(db: number, keys: readonly Buffer[]): Promise<Buffer[]> {
    const owned = await this.importedKeys.owns(db, keys);
    const others = keys.filter((_, i) => !owned[i]);
    const exists = await this.target.exist(db, others);
    return others.filter((_, i) => exists[i]);
  }

  /** Makes these keys in the target match the mirror. `checked` means that none of them was found to be foreign. */
  async copy(mirror: Mirror, db: number, keys: readonly Buffer[], checked = false): Promise<void> {
    for await (const values of mirror.read(db, keys)) {
      await this.remove(db, keysOf(values.filter(({ payload }) => payload === null)));
      let present = values.filter(({ payload }) => payload !== null);
      if (this.existing !== 'replace' && !checked) {
        const foreign = new Set(await this.foreign(db, keysOf(present)));
        await this.handleExisting(db, [...foreign]);
        present = present.filter(({ key }) => !foreign.has(key));
      }
      await this.assertRoom(mirror, db, present);
      await this.restore(db, present);
    }
  }

  /**
   * Throws if the values could make a bucket evict keys. Each dump counts twice more, because a bucket
   * briefly holds it in the request and in the replication buffer.
   */
  private async assertRoom(mirror: Mirror, db: number, values: readonly DumpedKey[]): Promise<void> {
    const { guard } = this;
    const dumped = values.reduce((sum, { payload }) => sum + (payload?.length ?? 0), 0);
    const bytes = guard.hasMemoryLimit ? await mirror.bytesOf(db, keysOf(values)) : dumped;
    await guard.beforeWrite(footprintOf({ keys: values.length, bytes }) + 2 * dumped);
  }

  /** Deletes those of the keys that the import wrote. */
  async remove(db: number, keys: readonly Buffer[]): Promise<void> {
    const owned = await this.importedKeys.owns(db, keys);
    const ours = keys.filter((_, i) => owned[i]);
    await this.target.runPerKey(db, 'UNLINK', ours);
    await this.importedKeys.disown(db, ours);
    for (const key of ours) this.large.forget(db, key);
  }

  /** Deletes the imported keys that the mirror no longer has. */
  async removeMissing(mirror: Mirror, db: number): Promise<void> {
    for await (const keys of this.importedKeys.keys(db))
      await this.remove(db, await mirror.missing(db, keys));
  }

  private async restore(db: number, values: readonly DumpedKey[]): Promise<void> {
    const owned = this.existing === 'replace' ? undefined : await this.importedKeys.owns(db, keysOf(values));
    // A key that the import does not own gets no REPLACE, which protects a key that a client has created
    // since the check.
    const commands = values.map(({ key, payload, deadline }, i) => {
      const restore = ['RESTORE', key, String(deadline), payload as Buffer, 'ABSTTL'];
      return owned === undefined || owned[i] ? replacing(restore) : restore;
    });
    const replies = await this.target.sendWithRetry(db, commands, replacing);

    const written: Buffer[] = [];
    const foreign: Buffer[] = [];
    let failure: OperatorError | undefined;
    for (const [i, value] of values.entries()) {
      const reply = replies[i];
      if (!(reply instanceof Error)) {
        if (!owned?.[i]) written.push(value.key);
        this.large.copied(db, value);
      } else if (reply.message.startsWith('BUSYKEY')) {
        foreign.push(value.key);
      } else {
        failure ??= refusal(`${quote(value.key)} in database ${db}`, reply);
      }
    }
    await this.importedKeys.own(db, written);
    if (failure !== undefined) throw failure;
    await this.handleExisting(db, foreign);
  }

  private async handleExisting(db: number, foreign: readonly Buffer[]): Promise<void> {
    if (foreign[0] === undefined) return;
    if (this.existing === 'skip') return this.importedKeys.skip(db, foreign);
    throw new OperatorError(
      `${quote(foreign[0])} in database ${db} exists in the target; ${EXISTING_ADVICE}`,
    );
  }
}
