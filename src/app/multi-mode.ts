import { hostname } from 'node:os';
import { formatAddress, type ListenAddress } from '../common/address.js';
import { bytesOf } from '../common/bytes.js';
import { messageOf } from '../common/errors.js';
import type { MultiMode } from '../common/options.js';
import { quote } from '../common/quote.js';
import { VERSION } from '../common/version.js';
import { RoutingCounts } from '../metrics/routing-counts.js';
import { KeyColocator } from '../moves/colocator.js';
import { CrossBucketCounter } from '../moves/cross-bucket-counts.js';
import type { Deployment } from '../moves/deployment.js';
import { Mover } from '../moves/mover.js';
import { MoveParticipant } from '../moves/participant.js';
import { MoveRights } from '../moves/rights.js';
import { resetProxyCaches } from '../repair/cache-reset.js';
import type { RepairResult } from '../repair/key-repairer.js';
import { Maintenance } from '../repair/maintenance.js';
import { OnDemandRepair } from '../repair/on-demand.js';
import { changePrefixes } from '../repair/rule-changes.js';
import { logChanges } from '../repair/state-log.js';
import { BucketVerifier } from '../repair/verifier.js';
import { LocatorRouter } from '../routing/locator/locator-router.js';
import { MoveLocks } from '../routing/locator/move-locks.js';
import { STATE_FORMAT } from '../routing/locator/state/state.js';
import { ScriptKeyRouting } from '../script-keys/script-routing.js';
import type { Bucket } from '../topology/bucket.js';

const RULE_RETRY_MS = 2000;
/** The most forks that are logged. Each is remembered, so that it is logged only once. */
const MAX_LOGGED_FORKS = 1000;

/**
 * Returns whether the proxy may move keys by itself. It may not while breadis could be running beside it,
 * because breadis takes no part in moves and never drops a cached location.
 */
export const movesKeys = ({ shardKeyRule, crossBucket, autoGc }: MultiMode): boolean =>
  shardKeyRule !== 'suffix' || crossBucket === 'move' || autoGc;

/** Builds, starts and stops the parts of a multi-mode proxy that use the locator. */
export class MultiModeParts {
  readonly router: LocatorRouter;
  readonly participant: MoveParticipant;
  private readonly maintenance: Maintenance;
  private readonly ruleMover: Mover;
  private readonly parts: readonly ({ close(): void } | undefined)[];
  private readonly counts = new RoutingCounts();
  private readonly loggedForks = new Set<string>();
  private ruleTimer: NodeJS.Timeout | undefined;
  private closed = false;

  /** `name` is the client name of the proxy's connections. */
  constructor(
    private readonly deployment: Deployment,
    private readonly mode: MultiMode,
    name: string,
    bodyOf: (sha: string) => Buffer | undefined,
  ) {
    const { counts } = this;
    const locks = new MoveLocks(deployment.shardKeys, deployment.waitMs);
    const rights = new MoveRights(deployment.topology);
    const mayMove = async (buckets: readonly Bucket[]): Promise<boolean> =>
      movesKeys(mode) && rights.allow(buckets);
    const onDemand = new OnDemandRepair(deployment, {
      mayMove,
      onRepaired: (result) => this.recordRepair(result),
    });
    const repair = onDemand.repair.bind(onDemand);
    const colocates = mode.crossBucket === 'move';
    const scripts = new ScriptKeyRouting(deployment, {
      colocates,
      bodyOf,
      joinGroups: onDemand.joinGroups.bind(onDemand),
    });
    const verifier = new BucketVerifier(deployment, {
      mayMove,
      repair,
      onFound(bucket, keys) {
        counts.repairedKeys += keys.length;
        void scripts.noteFoundKeys(bucket, keys);
      },
    });
    const counter = new CrossBucketCounter(deployment);
    const onMoved = (keys: readonly Buffer[]): void => {
      counts.crossBucketMoves++;
      counter.note(keys);
    };
    const colocator = colocates
      ? new KeyColocator(deployment, {
          maxBytes: mode.crossBucketLimit,
          rights,
          inUse: locks.inUse.bind(locks),
          repair,
          onMoved,
        })
      : undefined;

    this.participant = new MoveParticipant(deployment, locks, name);
    this.ruleMover = new Mover(deployment);
    this.maintenance = new Maintenance(deployment, {
      name,
      rate: mode.maintenanceRate,
      mayMove,
      onRepaired: (result, bucket) => {
        this.recordRepair(result);
        return bucket && scripts.noteFoundKeys(bucket, [...result.misplaced]);
      },
      onRemoved(locations) {
        counts.removedLocations += locations;
      },
    });
    this.parts = [colocator, onDemand, scripts, verifier];
    this.router = new LocatorRouter({
      ...deployment,
      ...mode,
      locks,
      verifier,
      scripts,
      counts,
      colocate: colocator?.colocate.bind(colocator),
      prepare: () => this.prepare(),
    });
    deployment.state.onChange((state, before) => logChanges(deployment.log, state, before));
  }

  start(address: ListenAddress): void {
    this.participant.start({
      host: hostname(),
      pid: process.pid,
      address: formatAddress(address),
      version: VERSION,
      startedAt: Date.now(),
      stateFormat: STATE_FORMAT,
      movesKeys: movesKeys(this.mode),
      cleans: this.mode.autoGc,
    });
  }

  async close(): Promise<void> {
    this.closed = true;
    clearTimeout(this.ruleTimer);
    this.ruleMover.stop();
    for (const part of this.parts) part?.close();
    await Promise.all([this.maintenance.close(), this.participant.close()]);
  }

  private async prepare(): Promise<void> {
    await this.participant.register();
    // The state is read again because a repair depends on the registered proxies, and the last read did not
    // include this proxy.
    await this.deployment.state.review();
    await resetProxyCaches(this.ruleMover);
    await this.addRules(true);
    this.ruleMover.close();
    this.maintenance.start();
  }

  /**
   * Adds the rules of `--keep-together`, and retries on failure. Until that succeeds, the proxy derives shard
   * keys by the same rules as the other proxies.
   */
  private async addRules(isFirstTry: boolean): Promise<void> {
    const { state, log } = this.deployment;
    const missing = this.mode.keepTogether.filter((rule) => !state.current?.prefixes.includes(rule));
    if (missing.length === 0 || this.closed) return;
    try {
      await changePrefixes(this.ruleMover, missing, []);
    } catch (error) {
      if (isFirstTry)
        log.error(
          { rules: missing, problem: messageOf(error) },
          'serving without these keep-together rules until they can be added',
        );
      clearTimeout(this.ruleTimer);
      if (!this.closed) this.ruleTimer = setTimeout(() => void this.addRules(false), RULE_RETRY_MS);
    }
  }

  private recordRepair({ adopted, joined, forks }: RepairResult): void {
    this.counts.repairedKeys += adopted + joined;
    for (const [id, { key, db, located, other }] of forks) {
      if (this.loggedForks.has(id) || this.loggedForks.size === MAX_LOGGED_FORKS) continue;
      this.loggedForks.add(id);
      this.deployment.log.warn(
        { key: quote(bytesOf(key)), db, buckets: [located, other] },
        'a key is in two buckets; both copies are kept, and "keyferry adopt --prefer BUCKET" chooses',
      );
    }
  }
}
