import { type IntervalHistogram, monitorEventLoopDelay } from 'node:perf_hooks';
import { type Second, TIMELINE_SECONDS } from './activity.js';
import { COMMAND_IDS, commandNames } from './command-ids.js';
import { ERROR_KINDS, type ErrorKind, errorKindOf } from './error-kinds.js';
import { emptyHistogram, type Histogram, observe } from './histogram.js';
import { HotKeys } from './hot-keys.js';
import type { CommandKind } from './metrics.js';
import { totalOf } from './tally.js';

/** Below this rate every command is a sample. */
const SAMPLES_A_SECOND = 100;
/** The largest number that V8 never boxes. */
const NEVER = 2 ** 30 - 1;
const LAG_RESOLUTION_MS = 20;
/** Longer than the usual time between scrapes, so that none misses a stall. */
const LAG_SECONDS = 30;

/**
 * One process's counters. A command costs one write to an array and one countdown. The clock is read only for
 * samples, and only after `startSampling`.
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
  /** Oldest first. */
  readonly timeline = new Map<number, Second>();

  private readonly byCommand = new Float64Array(COMMAND_IDS);
  private untilSample = NEVER;
  /** The mean number of commands from one sample to the next, or 0 while none are taken. */
  private stride = 0;
  private samples = 0;
  /** The second that is running: the totals at its start, and its samples. */
  private second: Second = { commands: 0, errors: 0, latency: emptyHistogram() };
  private lag: IntervalHistogram | undefined = undefined;
  private lags: number[] = [];
  private timer: NodeJS.Timeout | undefined = undefined;

  /** Counts a command, and says whether it is the next sample. If so, `takeSample` must be called. */
  count(commandId: number): boolean {
    (this.byCommand[commandId] as number)++;
    return --this.untilSample === 0;
  }

  /** Returns the number of commands that the sample stands for, or 0 when it is not wanted. */
  takeSample(): number {
    const weight = this.stride;
    // A sudden load must not be sampled in full until the next tick.
    if (++this.samples % SAMPLES_A_SECOND === 0) this.stride *= 2;
    this.drawGap();
    return weight;
  }

  timed(kind: CommandKind, seconds: number, weight: number): void {
    observe(this.latency[kind], seconds, weight);
    observe(this.second.latency, seconds, weight);
  }

  failed(message: string): void {
    this.errors[errorKindOf(message)]++;
  }

  /** The commands that have been seen at least once. */
  get commands(): Record<string, number> {
    const counts = commandNames.map((name, id) => [name, this.byCommand[id] as number] as const);
    return Object.fromEntries(counts.filter(([, count]) => count > 0));
  }

  /** The longest stall of late. */
  get eventLoopLagSeconds(): number {
    return Math.max(this.lagOfThisSecond, ...this.lags);
  }

  startSampling(): void {
    this.lag = monitorEventLoopDelay({ resolution: LAG_RESOLUTION_MS });
    this.lag.enable();
    this.stride = 1;
    this.drawGap();
    this.awaitTick();
  }

  close(): void {
    clearTimeout(this.timer);
    this.lag?.disable();
  }

  /** Node records the whole time between two of its timers, in nanoseconds. */
  private get lagOfThisSecond(): number {
    return Math.max((this.lag?.max ?? 0) / 1e6 - LAG_RESOLUTION_MS, 0) / 1000;
  }

  /** At random: a fixed gap could hit the same command of a pipeline every time. */
  private drawGap(): void {
    const { stride } = this;
    this.untilSample = stride === 0 ? NEVER : 1 + Math.floor(Math.random() * (2 * stride - 1));
  }

  /** On the full second, so that the timelines of workers line up. A timer may fire a little early. */
  private awaitTick(): void {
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

    this.lags = [...this.lags.slice(1 - LAG_SECONDS), this.lagOfThisSecond];
    this.lag?.reset();
    this.hotKeys.fade();
    this.stride = Math.floor(commands / SAMPLES_A_SECOND) + 1;
    this.samples = 0;
    this.drawGap();
    this.awaitTick();
  }
}
