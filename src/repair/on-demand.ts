import { bytesOf } from '../common/bytes.js';
import { escapeGlob } from '../common/glob.js';
import { atMost, coalesced } from '../common/wait.js';
import type { Deployment } from '../moves/deployment.js';
import { Mover } from '../moves/mover.js';
import { isRefusal } from '../moves/rights.js';
import { scanNames } from '../moves/scan.js';
import { ReplyError } from '../resp/encode.js';
import { type ActiveDoubt, DoubtLevel } from '../routing/locator/state/doubts.js';
import type { Bucket } from '../topology/bucket.js';
import type { Fork } from './copies.js';
import { KeyRepairer, RepairResult } from './key-repairer.js';

const SCAN_COUNT = 2000;
const MAX_JOINED_GROUPS = 100_000;

export interface OnDemandOptions {
  mayMove(buckets: readonly Bucket[]): Promise<boolean>;
  onRepaired(result: RepairResult): void;
}

/**
 * Returns whether a group's keys may be in several buckets under this doubt. A script's doubt concerns keys
 * outside the groups.
 */
const maySplitGroups = ({ level, cause }: ActiveDoubt): boolean =>
  level === DoubtLevel.misplaced && cause !== 'fork';

/** The part of a repair that a client's command is waiting for. Commands that wait together share the work. */
export class OnDemandRepair {
  private readonly keyMover: Mover;
  private readonly groupMover: Mover;
  private keys = new Set<string>();
  private groups = new Set<string>();
  /** The groups that have been brought into one bucket under the doubts whose IDs are in `joinedUnder`. */
  private joined = new Set<string>();
  private joinedUnder = '';
  private readonly repairKeys = coalesced(() => this.runKeys());
  private readonly scanGroups = coalesced(() => this.runGroups());

  constructor(
    private readonly deployment: Deployment,
    private readonly options: OnDemandOptions,
  ) {
    this.keyMover = new Mover(deployment, { allowEviction: true });
    this.groupMover = new Mover(deployment);
    deployment.state.onChange(() => {
      const doubts = deployment.state.doubts.all
        .filter(maySplitGroups)
        .map(({ id }) => id)
        .join();
      if (doubts !== this.joinedUnder) this.joined = new Set();
      this.joinedUnder = doubts;
    });
  }

  /** Corrects the locator for these keys. Returns the forks found, which may include keys of other callers. */
  repair(keys: readonly string[]): Promise<Fork[]> {
    for (const key of keys) this.keys.add(key);
    // Waiting for a microtask lets all the lookups of one batch share a repair.
    return Promise.resolve().then(this.repairKeys);
  }

  /** Implements `ScriptKeyOptions.joinGroups`. */
  joinGroups(keys: readonly string[]): Promise<void> | undefined {
    const { state, shardKeys, waitMs } = this.deployment;
    if (this.joinedUnder === '') return undefined;
    const wanted = keys
      .filter((key) => shardKeys.isGrouped(key) && state.doubts.forKey(key).some(maySplitGroups))
      .map((key) => shardKeys.ofText(key))
      .filter((shardKey) => !this.joined.has(shardKey));
    if (wanted.length === 0) return undefined;
    for (const shardKey of wanted) this.groups.add(shardKey);
    const scan = this.scanGroups();
    return atMost(waitMs, scan).then((isDone) => {
      if (isDone) return scan;
      throw new ReplyError(
        'TRYAGAIN the locator is in doubt, and the buckets are still being searched for the keys of this script',
      );
    });
  }

  close(): void {
    this.keyMover.stop();
    this.groupMover.stop();
  }

  private async runKeys(): Promise<Fork[]> {
    const { keyMover: mover, deployment } = this;
    const keys = [...this.keys];
    this.keys = new Set();
    const mayMove = await this.options.mayMove(
      deployment.registry.buckets.filter(({ available }) => available),
    );
    const result = new RepairResult();
    await mover.withRetries(() => new KeyRepairer(mover, { mayMove }).repair(keys, result));
    this.options.onRepaired(result);
    return [...result.forks.values()];
  }

  private async runGroups(): Promise<void> {
    const { groupMover: mover, deployment, joined } = this;
    const { shardKeys, registry, state } = deployment;
    const groups = new Set([...this.groups].filter((shardKey) => !joined.has(shardKey)));
    this.groups = new Set();
    const [first, second] = groups;
    if (first === undefined) return;
    const pattern = bytesOf(second === undefined ? `*${escapeGlob(first)}*` : '*');
    const doubts = state.doubts.all.filter(maySplitGroups);
    const buckets = registry.buckets.filter(({ name }) =>
      doubts.some(({ bucket = name }) => bucket === name),
    );
    const repairer = new KeyRepairer(mover, { mayMove: await this.options.mayMove(buckets) });
    const result = new RepairResult();
    const scan = async (bucket: Bucket): Promise<void> => {
      await mover.connections.connect(bucket);
      await mover.connections.run(bucket, async (redis) => {
        for await (const { names } of scanNames(redis, pattern, SCAN_COUNT))
          await repairer.compare(
            bucket,
            names.filter((name) => groups.has(shardKeys.ofText(name))),
            result,
          );
      });
    };
    try {
      for (const bucket of buckets) await mover.withRetries(() => scan(bucket));
    } catch (error) {
      if (!isRefusal(error) || !doubts.every(({ precaution }) => precaution)) throw error;
    }
    this.options.onRepaired(result);
    if (joined.size > MAX_JOINED_GROUPS) joined.clear();
    for (const shardKey of groups) joined.add(shardKey);
  }
}
