import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../common/errors.js';
import { atMost, coalesced } from '../common/wait.js';
import type { MoveLocks } from '../routing/locator/move-locks.js';
import type { ProxyDescription } from '../routing/locator/state/state.js';
import { type Deployment, onLocator, runLocatorScript } from './deployment.js';
import { LEAVE, SYNC } from './move-scripts.js';
import { pack, unpack } from './packing.js';
import { recover } from './recovery.js';

const HEARTBEAT_MS = 400;
const RETRY_MS = 50;
const LEAVE_TIMEOUT_MS = 500;

/**
 * A proxy's part in moves. It registers the proxy in the locator, holds the keys of each batch, and
 * acknowledges the batch. A batch is switched only after every registered proxy has acknowledged it. A proxy
 * therefore needs only the current batch and no history, unless it finds that it is no longer registered.
 */
export class MoveParticipant {
  /** Resolves after a read of the locator that started after this call. */
  readonly sync: () => Promise<void> = coalesced(() => this.read());

  private description: Omit<ProxyDescription, 'rule'> | undefined;
  /** The ID of the open batch, and whether this proxy is holding its keys. */
  private batch = '';
  private holding = false;
  /** The ID of the batch whose keys have no command in flight any more. */
  private readyFor = '';
  /** The shard keys of a `clean` batch that a client of this proxy is waiting on. */
  private spared: readonly string[] = [];
  private lastEvent = '0-0';
  /** How many checks of the locator's replicas have been requested, and how many of those requests are met. */
  private replicaChecksRequested = 0;
  private replicaChecksDone = 0;
  private registration = '';
  private recovering = false;
  private closed = false;
  private isAllowed = false;

  /** `name` is the client name of the proxy's connections, by which a mover can fence the proxy. */
  constructor(
    private readonly deployment: Deployment,
    private readonly locks: MoveLocks,
    private readonly name: string,
  ) {}

  start(description: Omit<ProxyDescription, 'rule'>): void {
    this.description = description;
    void this.follow();
  }

  /** Registers the proxy. Call this after the deployment state has been reviewed. */
  register(): Promise<void> {
    this.isAllowed = true;
    return this.sync();
  }

  /** Resolves when this proxy knows of every move, from a locator whose replicas show that it is still the master. */
  confirm(): Promise<void> {
    this.replicaChecksRequested++;
    return this.catchUp();
  }

  /** Retries `sync` until it succeeds or the participant is closed. */
  private async catchUp(): Promise<void> {
    while (!this.closed) {
      try {
        return await this.sync();
      } catch {
        await sleep(RETRY_MS);
      }
    }
  }

  /** Deregisters the proxy. Call this only when the proxy will send nothing more to a bucket. */
  async close(): Promise<void> {
    this.closed = true;
    if (this.registration !== '' && this.deployment.locator.server.available) {
      await atMost(
        LEAVE_TIMEOUT_MS,
        this.sync().then(() => onLocator(this.deployment, LEAVE, this.name)),
      );
    }
  }

  private async follow(): Promise<void> {
    const { topology, locator } = this.deployment;
    const events = topology.control(locator.server, 'move events');
    while (!this.closed) {
      await this.catchUp();
      // An evicting locator loses the state repeatedly, and each rewrite is an event. The delay avoids a busy loop.
      if (this.deployment.state.current?.phase === 'evicting') await sleep(RETRY_MS);
      await events
        .run((redis) =>
          redis.xread(
            'COUNT',
            1,
            'BLOCK',
            HEARTBEAT_MS,
            'STREAMS',
            locator.layout.own('log'),
            this.lastEvent,
          ),
        )
        .catch(() => sleep(RETRY_MS));
    }
  }

  private async read(): Promise<void> {
    const { deployment, description, name } = this;
    if (this.closed) return;
    if (description === undefined) throw new Error('not listening yet');
    const { state } = deployment;
    if (state.current === undefined || !this.isAllowed) throw new Error('not started yet');
    if (state.mismatch !== undefined) throw state.mismatch;

    await deployment.topology.control(deployment.locator.server, 'follower').run(async (redis) => {
      const args = [
        name,
        JSON.stringify({ ...description, rule: state.ruleForOlderReleases }),
        pack(this.spared),
        this.holding ? this.batch : '',
        this.readyFor,
        this.registration,
        randomUUID(),
      ];
      const [registration, lastEvent, isStale, batch, phase, kind, from, overdue, shardKeys] =
        await runLocatorScript(deployment, redis, SYNC, ...args);
      // If a batch changed the deployment state, the proxy must read the change before it releases the batch's keys.
      if (isStale === 1 || !state.knowsBuckets) await state.review();
      this.lastEvent = lastEvent.toString();
      const isNewRegistration = registration.toString() !== this.registration;
      if (isNewRegistration) this.noteRegistration(registration.toString());
      this.noteBatch(batch?.toString() ?? '', phase?.toString() === 'holding', isNewRegistration);
      if (shardKeys instanceof Buffer)
        this.hold(String(kind), new Set(unpack(shardKeys)), String(from), isNewRegistration);
      if (overdue === 1) void this.takeOver();

      // The registration must reach the replicas: a mover would not wait for a proxy whose registration was
      // lost in a failover.
      const { replicaChecksRequested } = this;
      if (replicaChecksRequested !== this.replicaChecksDone) await deployment.locator.replicate(redis);
      this.replicaChecksDone = replicaChecksRequested;
    });
  }

  private noteRegistration(registration: string): void {
    const { topology, locator, log, state } = this.deployment;
    // If the locator lost the registration, no key has moved since, so calls need not be aborted. The
    // exception is a proxy that was fenced before the loss, whose buckets have `preconditionPending` set.
    const isLost = state.current?.phase !== 'serving';
    if (this.registration !== '' && !isLost)
      log.warn('this proxy was cut off while keys may have moved; forgetting every location');
    this.registration = registration;
    this.replicaChecksRequested++;
    this.locks.forgetAll();
    for (const bucket of topology.inUse)
      if (bucket !== locator.server && (!isLost || bucket.preconditionPending)) bucket.abortCalls();
  }

  private noteBatch(batch: string, holding: boolean, isNewRegistration: boolean): void {
    // Callers of `blockMoves` get their turn between two batches, provided that the new batch waits for this proxy.
    if (batch !== this.batch && (batch === '' || (holding && !isNewRegistration))) this.locks.end();
    if (batch !== '' && !holding) this.locks.release();
    this.holding = holding;
    this.batch = batch;
  }

  private hold(kind: string, shardKeys: Set<string>, from: string, underWay: boolean): void {
    const { batch } = this;
    this.spared = kind === 'clean' && !underWay ? this.locks.inUse(shardKeys) : [];
    for (const shardKey of this.spared) shardKeys.delete(shardKey);
    const isEverywhere = kind === 'pause-all' || (kind === 'pause' && shardKeys.size > 0);
    const sources = this.deployment.topology.inUse.filter(({ name }) => isEverywhere || name === from);
    void this.locks
      .lock(kind === 'pause-all' ? 'all' : shardKeys, underWay)
      .then(() => Promise.all(sources.map((source) => source.whenSentCallsSettle())))
      .then(() => {
        if (this.batch !== batch || !this.holding) return undefined;
        this.readyFor = batch;
        return this.catchUp();
      });
  }

  private async takeOver(): Promise<void> {
    if (this.recovering) return;
    this.recovering = true;
    await recover(this.deployment).catch((error: unknown) => {
      if (!this.closed)
        this.deployment.log.warn(
          { problem: messageOf(error) },
          'cannot clean up after an interrupted move yet',
        );
    });
    this.recovering = false;
  }
}
