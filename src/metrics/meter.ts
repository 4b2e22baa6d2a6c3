import { type IntervalHistogram, monitorEventLoopDelay } from 'node:perf_hooks';
import { type SecondStats, TIMELINE_SECONDS } from './activity.js';
import { commandNames, MAX_COMMAND_IDS } from './command-ids.js';
import { ERROR_KINDS, type ErrorKind, errorKindOf } from './error-kinds.js';
import { emptyHistogram, type Histogram, observe } from './histogram.js';
import { HotKeys } from './hot-keys.js';
import type { CommandKind } from './metrics.js';
import { totalOf } from './number-tree.js';

/** The target number of samples a second. Below this rate of commands, every command is sampled. */
const SAMPLES_PER_SECOND = 100;
/** The largest number that V8 never boxes. */
const NEVER = 2 ** 30 - 1;
const LAG_RESOLUTION_MS = 20;
/** The lag is reported over this window, which exceeds the usual scrape interval so that no stall is missed. */
const LAG_WINDOW_SECONDS = 30;

/**
 * The counters of one process. Counting a command costs one array write and one decrement. The clock is read
 * only for sampled commands, and only after `startSampling`.
 */
export class Meter {
  readonly startedAt: number = Date.now();
  phase: 'starting' | 'ready' | 'stopping' = 'starting';
  connections = 0;
  rejectedConnections = 0;
  readonly httpResponses: Record<string, number> = {};
  readonly errors = Object.fromEntries(ERROR_KINDS.map((kind) => [kind, 0])) as Record<ErrorKind, number>;
  readonly latency: Readonly<Record<CommandKind, Histogram>> = {
    read: emptyHistogram(),
    write: emptyHistogram(),
    other: emptyHistogram(),
  };
  readonly hotKeys: HotKeys = new HotKeys();
  /** The statistics of recent seconds, keyed by Unix time, oldest first. */
  readonly timeline = new Map<number, SecondStats>();

  private readonly byCommand = new Float64Array(MAX_COMMAND_IDS);
  private untilSample = NEVER;
  /** The mean number of commands from one sample to the next, or 0 while sampling is off. */
  private stride = 0;
  private samples = 0;
  /** The current second: the totals at its start, and its latency samples. */
  private second: SecondStats = { commands: 0, errors: 0, latency: emptyHistogram() };
  private lag: IntervalHistogram | undefined = undefined;
  private lags: number[] = [];
  private timer: NodeJS.Timeout | undefined = undefined;

  /** Counts a command, and returns whether to sample it. If so, the caller must call `takeSample`. */
  count(commandId: number): boolean {
    (this.byCommand[commandId] as number)++;
    return --this.untilSample === 0;
  }

  /** Returns the number of commands that the sample stands for, or 0 when sampling is off. */
  takeSample(): number {
    const weight = this.stride;
    // The stride grows between ticks too, so that a sudden load is not sampled in full.
    if (++this.samples % SAMPLES_PER_SECOND === 0) this.stride *= 2;
    this.chooseNextSample();
    return weight;
  }

  recordLatency(kind: CommandKind, seconds: number, weight: number): void {
    observe(this.latency[kind], seconds, weight);
    observe(this.second.latency, seconds, weight);
  }

  recordError(message: string): void {
    this.errors[errorKindOf(message)]++;
  }

  /** The count of each command that has been seen at least once. */
  get commands(): Record<string, number> {
    const counts = commandNames.map((name, id) => [name, this.byCommand[id] as number] as const);
    return Object.fromEntries(counts.filter(([, count]) => count > 0));
  }

  /** The longest event-loop stall in the last `LAG_WINDOW_SECONDS`. */
  get eventLoopLagSeconds(): number {
    return Math.max(this.lagOfThisSecond, ...this.lags);
  }

  startSampling(): void {
    this.lag = monitorEventLoopDelay({ resolution: LAG_RESOLUTION_MS });
    this.lag.enable();
    this.stride = 1;
    this.chooseNextSample();
    this.scheduleTick();
  }

  close(): void {
    clearTimeout(this.timer);
    this.lag?.disable();
  }

  /** The lag in seconds. Node records the whole interval between two of its timers, in nanoseconds. */
  private get lagOfThisSecond(): number {
    return Math.max((this.lag?.max ?? 0) / 1e6 - LAG_RESOLUTION_MS, 0) / 1000;
  }

  /** Chooses the gap to the next sample at random, as a fixed gap could always hit one command of a pipeline. */
  private chooseNextSample(): void {
    const { stride } = this;
    this.untilSample = stride === 0 ? NEVER : 1 + Math.floor(Math.random() * (2 * stride - 1));
  }

  /**
   * Schedules the next tick on a full second, so that the timelines of workers line up. The 20 ms allow for a
   * timer that fired early.
   */
  private scheduleTick(): void {
    const now = Date.now();
    const due = Math.floor((now + 20) / 1000) + 1;
    this.timer = setTimeout(() => this.tick(due - 1), due * 1000 - now).unref();
  }

  private tick(ended: number): void {
    const { second, timeline } = this;
    this.second = {
      commands: totalOf(this.commands),
      errors: totalOf(this.errors),
      latency: emptyHistogram(),
    };
    const commands = this.second.commands - second.commands;
    timeline.set(ended, { commands, errors: this.second.errors - second.errors, latency: second.latency });
    if (timeline.size > TIMELINE_SECONDS) timeline.delete(timeline.keys().next().value as number);

    this.lags = [...this.lags.slice(1 - LAG_WINDOW_SECONDS), this.lagOfThisSecond];
    this.lag?.reset();
    this.hotKeys.decay();
    this.stride = Math.floor(commands / SAMPLES_PER_SECOND) + 1;
    this.samples = 0;
    this.chooseNextSample();
    this.scheduleTick();
  }
}
