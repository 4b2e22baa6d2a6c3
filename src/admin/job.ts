import { randomBytes } from 'node:crypto';
import { hostname } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { OperatorError } from '../common/errors.js';
import { RateLimiter } from '../common/rate-limiter.js';
import { atMost } from '../common/wait.js';
import { type Deployment, onLocator } from '../moves/deployment.js';
import { END_JOB, HOLD_JOB } from '../moves/move-scripts.js';
import { Mover, type MoverOptions } from '../moves/mover.js';
import { readProxies } from '../moves/proxies.js';
import { LEASE_MS, recover } from '../moves/recovery.js';
import { resetProxyCaches } from '../repair/cache-reset.js';
import { refuseOtherLayout } from '../routing/locator/state/other-deployments.js';
import { describeRecord } from '../routing/locator/state/script-advice.js';
import { keyRuleIn, keyRuleMismatch, type ScriptRecord } from '../routing/locator/state/state.js';
import type { Bucket } from '../topology/bucket.js';

const RENEW_MS = 500;
const RETRY_MS = 100;

export interface Progress {
  readonly what: string;
  readonly done: number;
  readonly total: number;
}

export interface JobOptions extends Omit<MoverOptions, 'job'> {
  /** Find out what would be done, and change nothing. */
  readonly dryRun?: boolean | undefined;
  /** Move keys, and remove locations, even if that separates a script from keys that it does not declare. */
  readonly ignoreScriptKeys?: boolean | undefined;
  /** The maximum number of keys per second. There is no limit by default. */
  readonly rate?: number | undefined;
  readonly onProgress?: ((progress: Progress) => void) | undefined;
  /** Stops the job between two batches. */
  readonly signal?: AbortSignal | undefined;
}

/** An operator's command that moves keys or changes locations. A deployment runs one job at a time. */
export class Job {
  readonly id = randomBytes(8).toString('hex');
  readonly mover: Mover;
  readonly dryRun: boolean;
  /** The record of the first script that kept the job from moving a shard key or removing its location. */
  pin: ScriptRecord | undefined;
  private progress: Progress | undefined;
  private readonly pace = new RateLimiter();

  private constructor(
    readonly deployment: Deployment,
    private readonly description: string,
    readonly options: JobOptions,
  ) {
    this.mover = new Mover(deployment, { ...options, job: this });
    this.dryRun = options.dryRun ?? false;
  }

  static async run<T>(
    deployment: Deployment,
    what: string,
    options: JobOptions,
    work: (job: Job) => Promise<T>,
  ): Promise<T> {
    await checkShardKeyRule(deployment);
    await refuseOtherLayout(deployment, 'command');
    const job = new Job(deployment, `${what}, by process ${process.pid} on ${hostname()}`, options);
    await job.renew();
    const timer = setInterval(() => void job.tryToHold().catch(() => {}), RENEW_MS);
    try {
      if (!job.dryRun) await recover(deployment).then(() => resetProxyCaches(job.mover));
      await deployment.registry.refresh();
      return await work(job);
    } finally {
      clearInterval(timer);
      job.mover.close();
      if (!job.dryRun) await atMost(RENEW_MS, onLocator(deployment, END_JOB, job.id));
    }
  }

  /** The maximum number of keys in one batch. Small batches keep a low rate even. */
  get maxBatchKeys(): number {
    return Math.ceil((this.options.rate ?? Number.POSITIVE_INFINITY) / 10);
  }

  /** Returns whether a script needs the shard key to stay in this bucket. If so, `pin` is set afterwards. */
  mustStay(bucket: Bucket, shardKey: string): boolean {
    const pin = this.options.ignoreScriptKeys
      ? undefined
      : this.deployment.state.doubts.pinOf(bucket.name, shardKey);
    this.pin ??= pin;
    return pin !== undefined;
  }

  /**
   * Takes or renews the job's lease. Waits for the lease of a dead job to expire, and throws if another job is running.
   */
  async renew(): Promise<void> {
    for (const deadline = performance.now() + LEASE_MS + RENEW_MS; ; await sleep(RETRY_MS)) {
      const other = await this.tryToHold();
      if (other === null) return;
      if (performance.now() > deadline) throw new OperatorError(`another command is moving keys: ${other}`);
    }
  }

  /** Reports progress, and waits as long as the rate limit requires for `keys` more keys. */
  async advance(progress: Progress, keys: number): Promise<void> {
    const { rate, onProgress, signal } = this.options;
    this.progress = progress;
    onProgress?.(progress);
    if (rate !== undefined && !this.dryRun) await this.pace.wait(keys, rate, signal);
    if (signal?.aborted) throw new OperatorError('interrupted; run the command again to finish');
  }

  private async tryToHold(): Promise<Buffer | null> {
    if (this.dryRun) return null;
    return onLocator(
      this.deployment,
      HOLD_JOB,
      this.id,
      LEASE_MS,
      this.description,
      JSON.stringify(this.progress ?? null),
    );
  }
}

/** Explains why a script's keys must stay, and how the operator can release them. */
export function describePin(record: ScriptRecord): string {
  const { problem, remedy } = describeRecord(record);
  return `${problem}. Moving them would part them from it. ${remedy} first, or pass --ignore-script-keys`;
}

/**
 * Throws if this command's shard-key rule differs from the proxies' rule. The mover would leave parts of each
 * group behind.
 */
async function checkShardKeyRule(deployment: Deployment): Promise<void> {
  const { locator, topology, shardKeys, state } = deployment;
  if (state.mismatch !== undefined) throw state.mismatch;
  const last = await topology.control(locator.server).run((redis) => redis.get(locator.layout.own('rule')));
  const live = (await readProxies(deployment)).filter(({ alive }) => alive).map(({ rule }) => rule);
  const other = (live.length > 0 || state.current !== undefined ? live : [last ?? shardKeys.description])
    .map(keyRuleIn)
    .find((rule) => rule !== shardKeys.description);
  if (other !== undefined) throw keyRuleMismatch(other, shardKeys.description);
}
