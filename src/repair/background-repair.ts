import { bytesOf } from '../common/bytes.js';
import { messageOf } from '../common/errors.js';
import { quote } from '../common/quote.js';
import { RateLimiter } from '../common/rate-limiter.js';
import { onLocator } from '../moves/deployment.js';
import type { Mover } from '../moves/mover.js';
import { isRefusal } from '../moves/rights.js';
import { SCAN_START, type ScanPosition, scanNames } from '../moves/scan.js';
import { type State, withDoubt } from '../routing/locator/state/state.js';
import type { Bucket } from '../topology/bucket.js';
import { Interrupted } from './copies.js';
import { KeyRepairer, RepairResult } from './key-repairer.js';
import { initialProgress, RepairPass, type RepairProgress, type Scope, scopeOf } from './repair-pass.js';
import { SAVE_PROGRESS } from './repair-scripts.js';

const SAVE_MS = 500;
const LOG_MS = 10_000;
/** A pass that could not end a doubt is repeated after this long, or after ten times its duration if that is longer. */
const REPEAT_MS = 30_000;
const SAMPLE_KEYS = 1000;

export interface BackgroundRepairOptions {
  /** The maximum number of keys per second. */
  readonly rate: number;
  mayMove(buckets: readonly Bucket[]): Promise<boolean>;
  onRepaired(result: RepairResult, bucket?: Bucket): Promise<void> | void;
  /** Throws when the work must stop. */
  assertMayRun(): void;
}

/** Runs repair passes on the proxy that holds the lease, and samples the buckets to find out when a pass is needed. */
export class BackgroundRepair {
  private readonly pace = new RateLimiter();
  /** When to try again, for each doubt that a pass has failed to end. */
  private retryAt = new Map<string, number>();
  private readonly samples = new Map<Bucket, ScanPosition>();

  constructor(
    private readonly mover: Mover,
    private readonly options: BackgroundRepairOptions,
  ) {}

  /** Runs a pass if one is due, and returns whether it did. */
  async repair(signal: AbortSignal): Promise<boolean> {
    const { state, registry, log } = this.mover.deployment;
    if (state.current === undefined) return false;
    const all = scopeOf(state.current, state.facts?.proxies ?? [], state.now);
    // A fork needs no pass, because `sample` rechecks the forks without a scan.
    const scope = { ...all, doubts: all.doubts.filter(({ cause }) => cause !== 'fork') };
    if (scope.doubts.every(({ id }) => (this.retryAt.get(id) ?? 0) > performance.now())) return false;

    // Check for a running operator's command, which may have recorded the doubt and then does the repair itself.
    await registry.sync();
    this.options.assertMayRun();

    const startedAt = performance.now();
    const progress = (await this.savedProgress(scope)) ?? initialProgress(scope, Math.round(state.now));
    const reasons = progress.scope.doubts.map(({ reason }) => reason);
    log.info({ reasons, scanned: progress.scanned }, 'repairing the locator');
    let isSettled = false;
    try {
      const pass = await this.passFor(signal, reasons);
      await pass.run(progress);
      isSettled = await pass.conclude(progress);
    } catch (error) {
      if (!isRefusal(error)) throw error;
      log.warn(
        { problem: messageOf(error) },
        "the proxy's Redis user may not scan the buckets, so the locator cannot be repaired",
      );
      await state.update(withoutPrecautions);
    }
    await onLocator(this.mover.deployment, SAVE_PROGRESS, '');
    const retryAt = performance.now() + Math.max(REPEAT_MS, 10 * (performance.now() - startedAt));
    this.retryAt = new Map(progress.scope.doubts.map(({ id }) => [id, retryAt]));
    const { scanned, mended, left } = progress;
    if (isSettled) log.info({ scanned, mended }, 'the locator has been repaired');
    else
      log.warn(
        { scanned, mended, left, forks: progress.unsettled.length },
        'the locator is still in doubt; see "keyferry status"',
      );
    return true;
  }

  /** Compares the next few keys of each bucket with the locator, and looks at the known forks again. */
  async sample(): Promise<void> {
    const { mover, options } = this;
    const { registry, state } = mover.deployment;
    const buckets = registry.buckets.filter(({ available }) => available);
    const repairer = new KeyRepairer(mover, { mayMove: await options.mayMove(buckets) });
    await this.reviewForks(repairer);
    if (state.doubts.isTotal) return;
    for (const bucket of buckets) {
      const result = new RepairResult();
      await mover.connections.connect(bucket);
      await mover.connections.run(bucket, async (redis) => {
        let [left, position] = [Math.min(SAMPLE_KEYS, options.rate), SCAN_START];
        for await (const { names, next } of scanNames(redis, bytesOf('*'), left, this.samples.get(bucket))) {
          await repairer.compare(bucket, names, result);
          left -= Math.max(names.length, 1);
          if (left > 0) continue;
          position = next;
          break;
        }
        this.samples.set(bucket, position);
      });
      await options.onRepaired(result, bucket);
      const unsettled = [...result.forks.values()]
        .filter(({ isSettled }) => !isSettled)
        .map(({ key }) => key);
      const isExpected = (key: string): boolean =>
        state.doubts.forKey(key).some(({ bucket: name = bucket.name }) => name === bucket.name);
      const key = [...result.misplaced, ...unsettled].find((it) => !isExpected(it));
      if (key === undefined) continue;
      // Whatever put this key there may have put keys in every bucket, so the doubt covers all buckets.
      const reason = `${quote(bytesOf(key))} was in ${quote(bucket.name)} with no location that led there`;
      await state.update((before) => withDoubt(before, { cause: 'sample', reason }));
      return;
    }
  }

  /** Returns the stored progress of an interrupted pass, if all the doubts of that pass still exist. */
  private async savedProgress({ doubts }: Scope): Promise<RepairProgress | undefined> {
    const { topology, locator } = this.mover.deployment;
    const json = await topology
      .control(locator.server, 'moves')
      .run((redis) => redis.get(locator.layout.own('repair')));
    const progress = json === null ? undefined : (JSON.parse(json) as RepairProgress);
    const isWanted =
      progress?.format === 1 && progress.scope.doubts.every((old) => doubts.some(({ id }) => id === old.id));
    return isWanted ? progress : undefined;
  }

  private async passFor(signal: AbortSignal, reasons: readonly string[]): Promise<RepairPass> {
    const { mover, options } = this;
    const { state, registry, log } = mover.deployment;
    const lineage = state.current?.lineage;
    let [savedAt, loggedAt] = [Number.NEGATIVE_INFINITY, performance.now()];
    return new RepairPass(mover, {
      mayMove: await options.mayMove(registry.buckets.filter(({ available }) => available)),
      pageSize: Math.ceil(options.rate / 10),
      afterPage: async (progress, keys, bucket, result) => {
        await options.onRepaired(result, bucket);
        if (state.current?.lineage !== lineage) throw new Interrupted('the locator has lost entries again');
        options.assertMayRun();
        const now = performance.now();
        if (now - savedAt > SAVE_MS) {
          savedAt = now;
          await onLocator(mover.deployment, SAVE_PROGRESS, JSON.stringify(progress));
        }
        if (now - loggedAt > LOG_MS) {
          loggedAt = now;
          log.info(
            { reasons, scanned: progress.scanned, total: progress.total, mended: progress.mended },
            'repairing the locator',
          );
        }
        await this.pace.wait(keys, options.rate, signal);
      },
    });
  }

  private async reviewForks(repairer: KeyRepairer): Promise<void> {
    const { topology, locator, state, registry } = this.mover.deployment;
    const listed = await topology
      .control(locator.server, 'moves')
      .run((redis) => redis.hkeysBuffer(locator.layout.own('forks')));
    const doubted = state.current?.doubts.filter(({ cause }) => cause === 'fork') ?? [];
    if (registry.buckets.some(({ available }) => !available)) return;
    const keys = new Set([
      ...listed.map((key) => key.toString('latin1')),
      ...doubted.map(({ prefix = '' }) => prefix),
    ]);
    const still = new Set([...(await repairer.repair([...keys])).forks.values()].map(({ key }) => key));
    const ended = doubted.filter(({ prefix = '' }) => !still.has(prefix)).map(({ id }) => id);
    if (ended.length > 0)
      await state.update((it) => ({ ...it, doubts: it.doubts.filter(({ id }) => !ended.includes(id)) }));
  }
}

/**
 * Drops the doubts that are only precautions. A proxy that may not scan the buckets trusts the locator,
 * unless the locator is known to have lost entries.
 */
function withoutPrecautions(state: State): State {
  const doubts = state.doubts.filter(
    ({ cause }) => !['first-start', 'bucket-changed', 'older-proxy'].includes(cause),
  );
  if (doubts.length === state.doubts.length) return state;
  return withDoubt(
    { ...state, doubts },
    { cause: 'unrecorded-tags', reason: 'the buckets have not been scanned' },
  );
}
