import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../common/errors.js';
import { atMost, coalesced } from '../common/wait.js';
import { type Deployment, onLocator } from '../moves/deployment.js';
import { Mover } from '../moves/mover.js';
import { ALIVE_MS, readProxies } from '../moves/proxies.js';
import { isRefusal } from '../moves/rights.js';
import { isOlderProxy } from '../routing/locator/state/state.js';
import { BackgroundRepair, type BackgroundRepairOptions } from './background-repair.js';
import { resetProxyCaches } from './cache-reset.js';
import { Cleaner } from './cleaner.js';
import { Interrupted } from './copies.js';
import { END_MAINTENANCE, HOLD_MAINTENANCE } from './repair-scripts.js';

const LEASE_MS = 4000;
const TURN_MS = 1000;
const SAMPLE_MS = 10_000;
const LEAVE_TIMEOUT_MS = 500;

export interface MaintenanceOptions extends Omit<BackgroundRepairOptions, 'assertMayRun'> {
  /** The name of this proxy. */
  readonly name: string;
  onRemoved(locations: number): void;
}

/**
 * Repairs and cleans the locator in the background, on the one proxy that holds the lease. It gives way to an
 * operator's command, and holds keys only for a batch at a time.
 */
export class Maintenance {
  private readonly mover: Mover;
  private readonly cacheResetMover: Mover;
  private readonly repairer: BackgroundRepair;
  private cleaner: Cleaner | undefined;
  private readonly stop = new AbortController();
  /** Aborting this ends the current wait between two turns of the work loop. */
  private wake = new AbortController();
  private leasedUntil = 0;
  private sampleAt = 0;
  private lastProblem = '';
  private timer: NodeJS.Timeout | undefined;
  private readonly renew = coalesced(() => this.holdLease());
  private readonly endWaiting = coalesced(() =>
    resetProxyCaches(this.cacheResetMover).catch((error) => this.report(error)),
  );

  constructor(
    private readonly deployment: Deployment,
    private readonly options: MaintenanceOptions,
  ) {
    this.mover = new Mover(deployment);
    this.cacheResetMover = new Mover(deployment);
    this.repairer = new BackgroundRepair(this.mover, { ...options, assertMayRun: () => this.assertMayRun() });
  }

  /** Starts the background work. The proxy must be registered. */
  start(): void {
    if (this.timer !== undefined || this.stop.signal.aborted) return;
    const { state } = this.deployment;
    const look = (): void => {
      if (this.stop.signal.aborted || state.mismatch !== undefined) return;
      if (state.current?.phase === 'waiting') void this.endWaiting();
      else if (this.deployment.locator.server.available) void this.renew().catch(() => {});
    };
    this.sampleAt = performance.now() + SAMPLE_MS;
    this.timer = setInterval(look, TURN_MS);
    state.onChange(look);
    look();
    void this.work();
  }

  async close(): Promise<void> {
    this.stop.abort();
    this.wake.abort();
    clearInterval(this.timer);
    for (const mover of [this.mover, this.cacheResetMover]) mover.stop();
    if (this.leasedUntil > 0 && this.deployment.locator.server.available)
      await atMost(LEAVE_TIMEOUT_MS, onLocator(this.deployment, END_MAINTENANCE, this.options.name));
  }

  private async holdLease(): Promise<void> {
    if (this.deployment.state.current?.phase !== 'serving') return;
    const askedAt = performance.now();
    const isOurs = await onLocator(this.deployment, HOLD_MAINTENANCE, this.options.name, LEASE_MS);
    this.leasedUntil = isOurs === 1 ? askedAt + LEASE_MS : 0;
    this.wake.abort();
  }

  private assertMayRun(): void {
    const { state, registry } = this.deployment;
    const isOurs =
      !this.stop.signal.aborted && performance.now() < this.leasedUntil && state.mismatch === undefined;
    if (!isOurs || state.current?.phase !== 'serving' || registry.reshardVersion === undefined)
      throw new Interrupted('it is not the turn of this proxy');
  }

  private async work(): Promise<void> {
    while (!this.stop.signal.aborted) {
      this.wake = new AbortController();
      let pauseMs = TURN_MS;
      try {
        pauseMs = await this.turn();
      } catch (error) {
        if (error instanceof Interrupted) this.cleaner = undefined;
        else this.report(error);
        this.mover.close();
        if (!(error instanceof Interrupted))
          await sleep(TURN_MS, undefined, { signal: this.stop.signal }).catch(() => {});
      }
      await sleep(Math.min(pauseMs, TURN_MS), undefined, { signal: this.wake.signal }).catch(() => {});
    }
  }

  /** Does one step of repair, sampling or cleaning. Returns the milliseconds until the next step is due. */
  private async turn(): Promise<number> {
    const { deployment, mover, options } = this;
    const { state, registry } = deployment;
    this.assertMayRun();
    if (await this.repairer.repair(this.stop.signal)) return 0;
    if (performance.now() > this.sampleAt) {
      this.sampleAt = performance.now() + SAMPLE_MS;
      await this.dropSilentProxies();
      await mover
        .withRetries(() => this.repairer.sample())
        .catch((error: unknown) => {
          if (!isRefusal(error)) throw error;
        });
    }

    const isSure =
      state.doubts.groupsAreKnown &&
      state.doubts.all.every(({ cause }) => /^(script|fork|unlisted-master)$/.test(cause));
    const isWanted = state.facts?.proxies.every(({ cleans }) => cleans) === true;
    if (
      !isSure ||
      !isWanted ||
      !(await options.mayMove(registry.buckets.filter(({ available }) => available)))
    ) {
      this.cleaner = undefined;
      return TURN_MS;
    }
    this.cleaner ??= new Cleaner(mover, options.rate, options.onRemoved);
    const { cleaner } = this;
    return mover.withRetries(() => cleaner.step(this.stop.signal));
  }

  /**
   * Runs an empty batch to deregister dead proxies that would hold up repair or cleaning: those of an earlier
   * release, and those with `auto-gc` off. A dead proxy stays registered until a batch finds it silent.
   */
  private async dropSilentProxies(): Promise<void> {
    const { mover } = this;
    const silent = (await readProxies(this.deployment)).filter(({ silentMs }) => silentMs > 2 * ALIVE_MS);
    if (silent.some((proxy) => isOlderProxy(proxy) || !proxy.cleans))
      await mover.withRetries(() => mover.awaitProxies());
  }

  private report(error: unknown): void {
    const problem = messageOf(error);
    if (problem !== this.lastProblem && !this.stop.signal.aborted)
      this.deployment.log.warn({ problem }, 'cannot repair or clean the locator just now');
    this.lastProblem = problem;
  }
}
