/** Runs several workers behind one address, and keeps them running. The primary carries no commands. */
import cluster from 'node:cluster';
import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import { formatAddress } from '../common/address.js';
import { messageOf, OperatorError } from '../common/errors.js';
import type { ProxyOptions, ReloadableOptions, RunningProxy } from '../common/options.js';
import { atMost } from '../common/wait.js';
import { afterReload } from './after-reload.js';
import { Coordinator } from './coordinator.js';
import { LinkClosed } from './link.js';
import type { Addresses } from './protocol.js';
import { WorkerProcess } from './worker-process.js';

const MIN_RESTART_DELAY_MS = 100;
const MAX_RESTART_DELAY_MS = 10_000;
/** The restart delay is reset when a worker ends after running for longer than this. */
const STABLE_UPTIME_MS = 30_000;
/** Metrics are collected this often, so that a worker's crash loses few of them. */
const CHECK_INTERVAL_MS = 1000;
/**
 * A worker that is silent for this many checks is killed. Counting checks instead of time keeps a machine
 * that wakes from sleep from killing its workers.
 */
const MAX_SILENT_CHECKS = 30;
/** The time that a worker gets after the shutdown deadline to deregister from the locator and close its files. */
const GRACE_MS = 5000;
const LOG_FLUSH_MS = 500;

export interface WorkersOptions {
  readonly count: number;
  /** The script that calls `runWorker`. */
  readonly program: string;
  readonly shutdownMs: number;
  /** Called with each line of a worker's log. */
  onLogLine(line: string): void;
}

/** Reports whether the worker with one index, or a replacement for it, becomes ready. */
interface ReadyCallbacks {
  resolve(): void;
  reject(error: unknown): void;
}

/** The primary process, which starts, restarts, reloads and stops the workers. */
class Primary {
  private readonly log: Logger;
  private readonly coordinator: Coordinator;
  private readonly group = randomBytes(6).toString('hex');
  private readonly running = new Set<WorkerProcess>();
  private readonly watchdog = setInterval(() => void this.checkOnWorkers(), CHECK_INTERVAL_MS);
  private silentChecks = new Map<WorkerProcess, number>();
  /** The options for the next worker to start. Changes to the config file apply only after a reload. */
  private options: Omit<ProxyOptions, 'log'>;
  private bound: Addresses | undefined;
  private hasBeenReady = false;
  private stopping = false;

  constructor(
    { log, ...options }: ProxyOptions,
    private readonly workers: WorkersOptions,
  ) {
    this.log = log;
    this.options = options;
    this.coordinator = new Coordinator(workers.count, options.limits.maxClients);
    log.on('level-change', (level) => {
      for (const { link } of this.coordinator.children) link.notify('setLogLevel', level);
    });
    // The workers' output is relayed, because a child that inherits a pipe makes it blocking for its parent too.
    cluster.setupPrimary({ exec: workers.program, args: [], serialization: 'advanced', silent: true });
  }

  /**
   * Starts the workers. The first starts alone, so that a taken port is reported once and a stale socket file
   * is removed once.
   */
  async start(): Promise<RunningProxy> {
    const first = this.fork(0);
    const bound = await this.assignAtStart(first);
    this.bound = bound;
    const rest = Array.from({ length: this.workers.count - 1 }, (_, i) => this.fork(i + 1));
    await Promise.all(rest.map((child) => this.assignAtStart(child)));

    const children = [first, ...rest];
    const readiness = children.map(
      (child) => new Promise<void>((resolve, reject) => void this.keepRunning(child, { resolve, reject })),
    );
    const ready = Promise.all(readiness).then(() => {
      this.hasBeenReady = true;
      this.log.info(
        { address: formatAddress(bound.address), workers: children.length },
        'all workers are ready',
      );
    });
    ready.catch(() => {});
    return { ...bound, ready, reload: (next) => this.reload(next), close: (ms) => this.close(ms) };
  }

  async close(deadlineMs: number): Promise<void> {
    this.stopping = true;
    clearInterval(this.watchdog);
    const children = [...this.running];
    for (const child of children) {
      if (this.coordinator.children.includes(child)) child.link.notify('stop', deadlineMs);
      else child.kill();
    }
    const ended = Promise.all(children.map((child) => child.ended));
    await atMost(deadlineMs + GRACE_MS, ended);
    for (const child of this.running) {
      this.log.error({ worker: child.index }, 'killing a worker that has not stopped in time');
      child.kill();
    }
    await ended;
    await atMost(LOG_FLUSH_MS, Promise.all(children.map((child) => child.logEnded)));
  }

  /** Reloads one worker before the others, so that no worker has changed if a server refuses the new options. */
  private async reload({ listenTls, redisAccess, sentinelAccess, http }: ReloadableOptions): Promise<void> {
    const next = { listenTls, redisAccess, sentinelAccess, http };
    const { children } = this.coordinator;
    const first = children.find(({ silent }) => !silent) ?? children[0];
    await first?.link.call('reload', next);
    this.options = afterReload(this.options, next);

    const reloads = this.coordinator.children
      .filter((child) => child !== first)
      .map((child) =>
        child.link.call('reload', next).catch((error: unknown) => {
          if (error instanceof LinkClosed) return;
          this.log.error(
            { worker: child.index, problem: messageOf(error) },
            'replacing a worker that cannot reload',
          );
          child.link.notify('stop', this.workers.shutdownMs);
        }),
      );
    await Promise.all(reloads);
  }

  private fork(index: number): WorkerProcess {
    const child = new WorkerProcess(
      index,
      (caller) => this.coordinator.methodsFor(caller),
      this.workers.onLogLine,
    );
    this.running.add(child);
    void child.ended.then(() => {
      this.running.delete(child);
      this.coordinator.remove(child);
      if (this.coordinator.children.length === 0) this.keepPorts();
    });
    return child;
  }

  /**
   * Makes the next worker listen on the ports that were in use. Node closes a port when its last worker ends,
   * and port 0 would then give another port.
   */
  private keepPorts(): void {
    if (this.bound === undefined) return;
    const { address, httpAddress } = this.bound;
    const { http } = this.options;
    this.options = {
      ...this.options,
      listen: address,
      http: http && { ...http, listen: httpAddress ?? http.listen },
    };
  }

  private async assign(child: WorkerProcess): Promise<Addresses> {
    await child.awake;
    if (!this.running.has(child)) throw new LinkClosed('the worker has ended');
    const { count, shutdownMs } = this.workers;
    const worker = { index: child.index, count, group: this.group };
    const listening = child.link.call('start', {
      options: { ...this.options, worker },
      logLevel: this.log.level,
      shutdownMs,
    });
    this.coordinator.add(child);
    return listening;
  }

  /** Assigns a worker during startup. A worker that ends this early is not restarted, as it would fail again. */
  private async assignAtStart(child: WorkerProcess): Promise<Addresses> {
    try {
      return await this.assign(child);
    } catch (error) {
      if (!(error instanceof LinkClosed)) throw error;
      throw new OperatorError(`worker ${child.index} ended before it was listening (${await child.ended})`);
    }
  }

  /** Replaces the worker each time it ends, with a growing delay. `first` must already be listening. */
  private async keepRunning(first: WorkerProcess, outcome: ReadyCallbacks): Promise<void> {
    void this.bringUp(first, Promise.resolve(), outcome);
    const { index } = first;
    let delayMs = MIN_RESTART_DELAY_MS;
    for (let child = first; ; delayMs = Math.min(2 * delayMs, MAX_RESTART_DELAY_MS)) {
      const since = performance.now();
      const how = await child.ended;
      if (this.stopping) return;
      if (performance.now() - since > STABLE_UPTIME_MS) delayMs = MIN_RESTART_DELAY_MS;
      this.log.error(
        { worker: index, workerPid: child.pid, how, delayMs },
        'a worker has ended; starting another',
      );
      await sleep(delayMs);
      if (this.stopping) return;
      child = this.fork(index);
      void this.bringUp(child, this.assign(child), outcome);
    }
  }

  private async bringUp(
    child: WorkerProcess,
    listening: Promise<unknown>,
    outcome: ReadyCallbacks,
  ): Promise<void> {
    try {
      await listening;
      await child.link.call('whenReady');
      outcome.resolve();
    } catch (error) {
      if (error instanceof LinkClosed || this.stopping) return;
      // If an earlier worker with this index became ready, the promise is settled and the rejection has no effect.
      if (!this.hasBeenReady) outcome.reject(error);
      else this.log.error({ worker: child.index, problem: messageOf(error) }, 'a new worker cannot start');
      child.link.notify('stop', 0);
    }
  }

  /**
   * Collects metrics, and kills workers that hang. A hung worker keeps its clients waiting, and messages for
   * it pile up in the primary.
   */
  private async checkOnWorkers(): Promise<void> {
    const silent = this.coordinator.children.filter((child) => child.silent);
    this.silentChecks = new Map(silent.map((child) => [child, (this.silentChecks.get(child) ?? 0) + 1]));
    for (const [child, checks] of this.silentChecks) {
      if (checks !== MAX_SILENT_CHECKS) continue;
      this.log.error({ worker: child.index }, 'killing a worker that does not answer');
      child.kill();
    }
    await this.coordinator.refreshMetrics();
  }
}

/** Starts the workers, and resolves once all of them are listening. */
export async function startWorkers(options: ProxyOptions, workers: WorkersOptions): Promise<RunningProxy> {
  const primary = new Primary(options, workers);
  try {
    return await primary.start();
  } catch (error) {
    await primary.close(0);
    throw error;
  }
}
