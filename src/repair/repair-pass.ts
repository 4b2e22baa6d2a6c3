/**
 * Compares the keys of the buckets with the locator, repairs the differences, and ends the doubts that this settles.
 */

import { bytesOf } from '../common/bytes.js';
import { quote } from '../common/quote.js';
import { countKeys } from '../moves/deployment.js';
import { LOCATIONS_IN } from '../moves/move-scripts.js';
import type { Mover } from '../moves/mover.js';
import { unpack } from '../moves/packing.js';
import { SCAN_START, type ScanPosition, scanNames } from '../moves/scan.js';
import { scriptId } from '../routing/locator/state/doubts.js';
import {
  type Doubt,
  isOlderProxy,
  type ProxyDescription,
  type ScriptRecord,
  type State,
  withDoubt,
} from '../routing/locator/state/state.js';
import { PrefixRule } from '../routing/prefix-rule.js';
import type { Bucket } from '../topology/bucket.js';
import { KeyRepairer, type KeyRepairOptions, RepairResult } from './key-repairer.js';

const SCAN_COUNT = 1000;
/** Each unsettled fork gets its own doubt, up to this number. With more forks, the original doubts stay. */
const MAX_FORK_DOUBTS = 50;

/** What one pass covers. */
export interface Scope {
  readonly doubts: readonly Doubt[];
  /**
   * By the ID of each script record: the `scanned` that a complete pass gives it, and its `until` when the pass began.
   */
  readonly scripts: Readonly<Record<string, Pick<ScriptRecord, 'scanned' | 'until'>>>;
}

/** The progress of a pass. It is stored in the locator, so that another proxy can continue the pass. */
export interface RepairProgress {
  readonly format: 1;
  readonly scope: Scope;
  readonly startedAt: number;
  /** The buckets that are done. */
  done: string[];
  /** The bucket that is being scanned, and the `run_id` of the Redis process for which `position` is valid. */
  current: { readonly bucket: string; readonly runId: string; readonly position: ScanPosition } | null;
  scanned: number;
  total: number;
  /** The number of locations written plus the number of misplaced keys corrected. */
  mended: number;
  /** The number of misplaced keys that the pass was not allowed to move. */
  left: number;
  /** Forked keys of which no copy is known to be right. The list stops at one more than `MAX_FORK_DOUBTS`. */
  unsettled: string[];
}

export interface PassOptions extends KeyRepairOptions {
  /** The maximum COUNT of one SCAN page. */
  readonly pageSize: number;
  /** Called after each page, with the repairs made in that page. It may wait, or throw to stop the pass. */
  afterPage(progress: RepairProgress, keys: number, bucket: Bucket, result: RepairResult): Promise<void>;
}

/**
 * Returns what a pass that begins now could settle. `proxies` are the registered proxies, and `now` is the
 * locator's time.
 */
export function scopeOf(state: State, proxies: readonly ProxyDescription[], now: number): Scope {
  const lasts = ({ cause }: Doubt): boolean =>
    cause === 'unlisted-master' ||
    (cause === 'older-proxy' && proxies.some(isOlderProxy)) ||
    (cause === 'unrecorded-tags' && proxies.some(({ movesKeys }) => movesKeys === false));
  const doubts = state.doubts.filter((doubt) => !lasts(doubt));
  const scripts: Record<string, Pick<ScriptRecord, 'scanned' | 'until'>> = {};
  for (const record of state.scripts.filter(({ creates, reach }) => creates && reach !== 'named')) {
    const { bucket, prefix, reach, until, script } = record;
    const scanned = now > until ? 'finally' : 'once';
    if (record.scanned === scanned) continue;
    scripts[scriptId(record)] = { scanned, until };
    const reason = `the script ${script} may have created keys that it did not declare`;
    doubts.push({
      id: `${scriptId(record)} ${scanned}`,
      cause: 'script',
      reason,
      bucket,
      prefix: reach === 'prefix' ? prefix : undefined,
    });
  }
  return { doubts, scripts };
}

export const initialProgress = (scope: Scope, now: number): RepairProgress => ({
  format: 1,
  scope,
  startedAt: now,
  done: [],
  current: null,
  scanned: 0,
  total: 0,
  mended: 0,
  left: 0,
  unsettled: [],
});

/** One scan of the buckets that are in doubt. Both a proxy's own repair and `keyferry adopt` use it. */
export class RepairPass {
  private readonly repairer: KeyRepairer;

  constructor(
    private readonly mover: Mover,
    private readonly options: PassOptions,
  ) {
    this.repairer = new KeyRepairer(mover, options);
  }

  /** Continues the pass from `progress`, and keeps `progress` up to date. */
  async run(progress: RepairProgress): Promise<void> {
    const { deployment } = this.mover;
    const { registry } = deployment;
    const { doubts } = progress.scope;
    const buckets = (this.options.buckets ?? registry.buckets).filter(({ name }) =>
      doubts.some(({ bucket = name }) => bucket === name),
    );
    const prefixes = new Set(doubts.map(({ prefix }) => prefix));
    const [prefix] = prefixes;
    const pattern = bytesOf(prefixes.size === 1 && prefix !== undefined ? new PrefixRule(prefix).glob : '*');

    if (progress.total === 0) {
      const counts = await Promise.all(buckets.map((bucket) => countKeys(deployment, bucket)));
      progress.total = counts.reduce((sum, keys) => sum + keys, 0);
      if (doubts.some(({ cause }) => cause === 'locator-loss') && this.options.mayMove)
        await this.forgetDrained();
    }
    for (const bucket of buckets.filter(({ name }) => !progress.done.includes(name))) {
      if ((await countKeys(deployment, bucket)) > 0)
        await this.mover.withRetries(() => this.scan(bucket, pattern, progress));
      progress.done.push(bucket.name);
      progress.current = null;
    }
  }

  /** Ends the doubts that the finished pass has settled. Returns false if any doubt had to stay. */
  async conclude({ scope, left, unsettled }: RepairProgress): Promise<boolean> {
    const { deployment } = this.mover;
    const { missing } = deployment.registry;
    const isWhole = left === 0 && unsettled.length <= MAX_FORK_DOUBTS;
    // A bucket that Sentinel has dropped may come back with keys whose locations were lost.
    const staysOpen = ({ cause }: Doubt): boolean => cause === 'locator-loss' && missing.length > 0;
    const ended = new Set(scope.doubts.filter((doubt) => isWhole && !staysOpen(doubt)).map(({ id }) => id));
    await deployment.locator.change(async () => {});
    await deployment.state.update((before) => {
      const scripts = before.scripts.map((record) => {
        const passed = scope.scripts[scriptId(record)];
        const isSame =
          passed !== undefined && (passed.scanned === 'once' || (isWhole && passed.until === record.until));
        return isSame ? { ...record, scanned: passed.scanned } : record;
      });
      let state: State = { ...before, scripts, doubts: before.doubts.filter(({ id }) => !ended.has(id)) };
      for (const key of isWhole ? unsettled : [])
        state = withDoubt(state, {
          cause: 'fork',
          prefix: key,
          reason: `${quote(bytesOf(key))} is in two buckets`,
        });
      return state;
    });
    return ended.size === scope.doubts.length && unsettled.length === 0;
  }

  private async scan(bucket: Bucket, pattern: Buffer, progress: RepairProgress): Promise<void> {
    const { connections } = this.mover;
    await connections.connect(bucket);
    const runId = bucket.identity?.runId ?? '';
    const { current } = progress;
    const from = current?.bucket === bucket.name && current.runId === runId ? current.position : SCAN_START;
    const count = Math.min(SCAN_COUNT, this.options.pageSize);
    await connections.run(bucket, async (redis) => {
      for await (const { names, next } of scanNames(redis, pattern, count, from)) {
        const result = new RepairResult();
        await this.repairer.compare(bucket, names, result);
        const unsettled = [...result.forks.values()]
          .filter(({ isSettled }) => !isSettled)
          .map(({ key }) => key);
        // With a pattern, Redis has examined more keys than it returned.
        const examined = pattern.length === 1 ? names.length : count;
        progress.current = { bucket: bucket.name, runId, position: next };
        progress.scanned += examined;
        progress.total = Math.max(progress.total, progress.scanned);
        progress.mended += result.adopted + result.joined;
        progress.left += result.left;
        progress.unsettled = [...new Set([...progress.unsettled, ...unsettled])].slice(
          0,
          MAX_FORK_DOUBTS + 1,
        );
        await this.options.afterPage(progress, examined, bucket, result);
      }
    });
  }

  /**
   * Removes the locations that name a drained bucket. An old dump may have such locations, and scanning keys
   * would not find them.
   */
  private async forgetDrained(): Promise<void> {
    const { mover } = this;
    const { registry, locator } = mover.deployment;
    for (const bucket of registry.roster.filter((it) => registry.stateOf(it) === 'drained')) {
      await mover.withRetries(async () => {
        await mover.connections.connect();
        let cursor = '0';
        do {
          const [next, page] = await mover.connections.runScript(
            LOCATIONS_IN,
            cursor,
            locator.layout.locationPattern,
            SCAN_COUNT,
            bucket.name,
          );
          await this.repairer.forgetDrained(bucket, unpack(page));
          cursor = next.toString();
        } while (cursor !== '0');
      });
    }
  }
}
