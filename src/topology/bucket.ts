import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import { nextUpstreamId, type Upstream, type UpstreamListener } from '../backend/upstream.js';
import type { ServerAccess } from '../common/access.js';
import { type Address, formatAddress, sameAddress } from '../common/address.js';
import { quote } from '../common/quote.js';
import { atMost } from '../common/wait.js';
import { OutageStats } from '../metrics/outage-stats.js';
import { ReplyError } from '../resp/encode.js';
import { MasterProbe, type NodeIdentity, type ProbeOptions } from './master-probe.js';
import type { MasterView } from './sentinels.js';
import { WriteHold } from './write-hold.js';

/** How long commands keep waiting at a new master, so that subscriptions and scripts are restored first. */
const PREPARE_MS = 40;
/** The bytes that a waiting command counts against `failover-buffer`, beyond its own size. */
const CALL_OVERHEAD_BYTES = 200;
/**
 * How long a master that has said NOREPLICAS gets to step down. A cluster's master loses its replica a moment
 * before it hears of the promotion.
 */
const STEP_DOWN_MS = 500;
const STEP_DOWN_POLL_MS = 10;
/** A NOREPLICAS that comes this soon after another belongs to the same shortage of replicas. */
const SAME_SHORTAGE_MS = 10_000;

export interface BucketOptions extends ProbeOptions {
  /**
   * Returns the work that must finish before commands go to a bucket, or undefined if there is none. The work
   * runs again each time the probe connects, because a mover cuts a proxy off by killing its connections.
   */
  readonly precondition?: ((name: string) => (() => Promise<void>) | undefined) | undefined;
  readonly waitMs: number;
  readonly maxHeldBytes: number;
  readonly log: Logger;
}

/**
 * Tracks the master of one bucket: the node that Sentinel names, if that node passes the probe.
 *
 * While the bucket is unavailable, its commands wait. They share one deadline, counted from the start of the
 * outage, and after the deadline commands fail at once. With a deadline for each command, a client with one
 * connection could reach the healthy buckets only between ten-second waits.
 */
export class Bucket implements Upstream {
  readonly id: number = nextUpstreamId();
  /** `bucket` and `hashSlot` let a bucket serve as the `Home` of its keys. */
  readonly bucket: Bucket = this;
  readonly hashSlot: number = -1;
  master: Address | undefined = undefined;
  available = false;
  holdsWrites = false;
  failure: string | undefined = undefined;
  generation = 0;
  term = 0;
  oldMasterWasAnswering = false;
  /** When the master was last replaced or failed its probe, as a `performance.now` time. */
  termStartedAt = 0;
  readonly outages: OutageStats = new OutageStats();

  private view: MasterView = {
    claim: undefined,
    failingOver: false,
    gone: false,
    settled: false,
    problem: 'not asked yet',
  };
  private probe: MasterProbe | undefined;
  private readonly listeners = new Set<UpstreamListener>();
  /** The term for which the listeners are preparing, and the term for which they have finished. */
  private preparingTerm = -1;
  private preparedTerm = -1;
  /** The previous master. It is set from the switch until the new master is available. */
  private replaced: { readonly address: Address; readonly wasFit: boolean } | undefined;
  private writeHold: WriteHold | undefined;
  /** When this master last said NOREPLICAS, and until when it may turn out to have been replaced. */
  private refusedAt = Number.NEGATIVE_INFINITY;
  private stepDownBy = 0;
  private outageStart = 0;
  private deadline: NodeJS.Timeout | undefined;
  private expired = false;
  private heldBytes = 0;
  private closed = false;
  private readonly precondition: (() => Promise<void>) | undefined;

  constructor(
    readonly name: string,
    private readonly options: BucketOptions,
  ) {
    this.precondition = options.precondition?.(name);
    this.beginOutage();
  }

  /** Whether the precondition has yet to run in this term. If so, keys may have moved without this proxy knowing. */
  get preconditionPending(): boolean {
    return this.precondition !== undefined && this.preparedTerm !== this.term;
  }

  get failingOver(): boolean {
    return this.view.failingOver;
  }

  get silent(): boolean {
    return this.probe?.health === 'stalled' && !this.view.failingOver;
  }

  get access(): ServerAccess {
    return this.options.access;
  }

  get epoch(): number {
    return this.view.claim?.epoch ?? 0;
  }

  /** Whether Sentinel has stopped monitoring this name or, in a cluster, the shard has no hash slots left. */
  get gone(): boolean {
    return this.view.gone;
  }

  get identity(): NodeIdentity | undefined {
    return this.probe?.identity;
  }

  /** Whether the master passes the probe. Commands may still have to wait. */
  get isAnswering(): boolean {
    return this.probe?.health === 'fit';
  }

  get replicaAddresses(): readonly Address[] {
    return this.probe?.replicaAddresses ?? [];
  }

  /** Why the bucket is not available. */
  get problem(): string {
    if (this.closed) return 'the proxy is shutting down';
    if (this.probe === undefined) return this.view.problem;
    if (this.view.failingOver) return 'a failover is under way';
    if (this.available && this.holdsWrites) return 'the new master has too few replicas to take writes';
    if (this.probe.health === 'fit' && this.precondition !== undefined)
      return 'the locator must be read first, as keys may have moved';
    return `${formatAddress(this.probe.address)}: ${this.probe.problem || 'connecting'}`;
  }

  /** Applies the latest view of the master from the Sentinels or the cluster. */
  apply(view: MasterView): void {
    const address = view.claim?.address;
    this.view = view;
    if (!sameAddress(address, this.master)) this.switchTo(address);
    else this.update();
  }

  hold(bytes: number): string | undefined {
    if (this.failure !== undefined) return this.failure;
    if (this.heldBytes + bytes + CALL_OVERHEAD_BYTES > this.options.maxHeldBytes) {
      return `${this.describe()}, and its failover-buffer is full`;
    }
    this.heldBytes += bytes + CALL_OVERHEAD_BYTES;
    this.outages.recordHeld();
    return undefined;
  }

  async verify(): Promise<void> {
    await this.probe?.verify();
    while (this.available && performance.now() < this.stepDownBy) {
      await sleep(STEP_DOWN_POLL_MS);
      await this.probe?.verify();
    }
  }

  refusedForReplicas(): boolean {
    const now = performance.now();
    if (now - this.refusedAt > SAME_SHORTAGE_MS) this.stepDownBy = now + STEP_DOWN_MS;
    this.refusedAt = now;
    return now < this.stepDownBy;
  }

  /** Checks that this proxy has not been cut off since `term`. A cut-off kills the probe's connection too. */
  async confirm(term: number): Promise<boolean> {
    if (this.precondition === undefined) return true;
    await this.verify();
    return this.term === term && this.probe?.health === 'fit';
  }

  /** Resolves when all calls routed here so far have settled, except blocking calls. */
  async whenSentCallsSettle(): Promise<void> {
    const calls = [...this.listeners].flatMap((listener) => listener.unsettled?.() ?? []);
    await Promise.all(calls.map((call) => call.whenSettled()));
  }

  abortCalls(): void {
    for (const listener of [...this.listeners]) listener.abortCalls?.();
  }

  connectionDied(): void {
    this.options.log.warn({ bucket: this.name }, 'closing a connection that has gone silent');
  }

  /** Resolves when writes no longer wait for the master to have enough replicas. */
  async whenWritable(): Promise<void> {
    await this.writeHold?.ended;
  }

  watch(listener: UpstreamListener): void {
    this.listeners.add(listener);
  }

  unwatch(listener: UpstreamListener): void {
    this.listeners.delete(listener);
  }

  /** Resolves when the bucket is available. Rejects at the same time and with the same error as a waiting command. */
  whenAvailable(): Promise<Address> {
    return new Promise((resolve, reject) => {
      const listener: UpstreamListener = {
        upstreamChanged: () => {
          if (this.available) resolve(this.master as Address);
          else if (this.failure !== undefined) reject(new ReplyError(this.failure));
          else return;
          this.unwatch(listener);
        },
      };
      this.watch(listener);
      listener.upstreamChanged();
    });
  }

  close(): void {
    this.closed = true;
    this.endWriteHold();
    this.probe?.close();
    this.update();
    clearTimeout(this.deadline);
  }

  private switchTo(address: Address | undefined): void {
    const { log } = this.options;
    const from = this.master && formatAddress(this.master);
    const fields = { bucket: this.name, from, to: address && formatAddress(address), epoch: this.epoch };
    if (from === undefined) log.debug(fields, 'found the master');
    else log.warn(fields, address === undefined ? 'the bucket is gone' : 'the master changed');
    if (from && fields.to) this.outages.recordFailover({ ...fields, from, to: fields.to });

    this.oldMasterWasAnswering = this.probe?.health === 'fit' || this.probe?.health === 'unfit';
    if (this.master !== undefined) this.replaced = { address: this.master, wasFit: this.isAnswering };
    this.endWriteHold();
    this.probe?.close();
    this.probe = address && new MasterProbe(address, this.options, () => this.healthChanged());
    this.master = address;
    this.generation++;
    this.startTerm();
    this.update(true);
  }

  private healthChanged(): void {
    if (this.probe?.health === 'unfit') this.startTerm();
    this.update();
  }

  private startTerm(): void {
    this.term++;
    this.termStartedAt = performance.now();
    this.refusedAt = Number.NEGATIVE_INFINITY;
    this.stepDownBy = 0;
  }

  private update(switched = false): void {
    const usable = this.probe?.health === 'fit' && !this.view.failingOver && !this.closed;
    if (usable && this.preparingTerm !== this.term) void this.prepare();
    const available = usable && this.preparedTerm === this.term;
    if (available && !this.available) this.endOutage();
    if (!available && this.available) this.beginOutage();

    const failsAtOnce = this.expired || this.view.gone || this.closed;
    const failure = !available && failsAtOnce ? this.describe() : undefined;
    if (!switched && available === this.available && failure === this.failure) return;
    this.available = available;
    this.failure = failure;
    if (failure !== undefined) this.outages.held = 0;
    for (const listener of [...this.listeners]) listener.upstreamChanged();
  }

  private async prepare(): Promise<void> {
    const { term } = this;
    this.preparingTerm = term;
    const restored = Promise.all([...this.listeners].map((listener) => listener.prepare?.()));
    await Promise.all([atMost(PREPARE_MS, restored), this.precondition?.()]);
    if (this.term !== term) return;
    this.preparedTerm = term;
    this.update();
  }

  private beginOutage(): void {
    const { log, waitMs } = this.options;
    if (this.closed) return;
    if (this.available) log.warn({ bucket: this.name, problem: this.problem }, 'holding commands');
    this.outageStart = performance.now();
    this.deadline = setTimeout(() => {
      this.expired = true;
      log.error(
        { bucket: this.name, problem: this.problem },
        'no master in time; commands fail until there is one',
      );
      this.update();
    }, waitMs);
  }

  private endOutage(): void {
    const waitedMs = Math.round(performance.now() - this.outageStart);
    const fields = { bucket: this.name, master: this.master && formatAddress(this.master), waitedMs };
    this.options.log.info(fields, 'the master is available');
    clearTimeout(this.deadline);
    this.expired = false;
    this.heldBytes = 0;
    this.outages.recordEnd(waitedMs);
    this.holdWritesIfRefused(this.options.waitMs - waitedMs);
  }

  /**
   * Holds the writes that a new master would refuse because it has no replicas yet, for the rest of `failover-wait`.
   */
  private holdWritesIfRefused(limitMs: number): void {
    const { replaced, master, access } = this;
    this.replaced = undefined;
    if (replaced === undefined || master === undefined || !this.probe?.needsReplicas || limitMs <= 0) return;
    const hold = new WriteHold({
      master,
      former: replaced.wasFit && !this.options.clustered ? replaced.address : undefined,
      access,
      limitMs,
      log: this.options.log.child({ bucket: this.name }),
      isCurrent: () => this.available,
    });
    this.writeHold = hold;
    this.holdsWrites = true;
    void hold.ended.then(() => {
      if (this.writeHold !== hold) return;
      this.endWriteHold();
      if (!this.available) return;
      this.heldBytes = 0;
      this.outages.held = 0;
      for (const listener of [...this.listeners]) listener.upstreamChanged();
    });
  }

  private endWriteHold(): void {
    this.writeHold?.end();
    this.writeHold = undefined;
    this.holdsWrites = false;
  }

  private describe(): string {
    return `MASTERDOWN ${quote(this.name)} has no master (${this.problem})`;
  }
}
