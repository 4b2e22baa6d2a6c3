import type { ServerAccess } from '../common/access.js';
import { type Address, sameAddress } from '../common/address.js';
import { messageOf } from '../common/errors.js';
import { withoutArguments } from '../common/passwords.js';
import { coalesced } from '../common/wait.js';
import { ControlClient } from './control-client.js';
import type { Claim } from './decide-master.js';
import {
  type MasterReport,
  type PeersAndReplicas,
  readMasters,
  readPeersAndReplicas,
} from './sentinel-queries.js';

const POLL_MS = 1000;
/** The poll interval while this Sentinel is unreachable or leading a failover. */
const FAST_POLL_MS = 200;
const REPLY_TIMEOUT_MS = 1000;
/** How long a failover is believed to go on after its leader has gone quiet. */
const SILENT_LEADER_MS = 3000;
/** How many times one poll may read peers and replicas again, when masters keep changing during the read. */
const MAX_READ_ROUNDS = 4;

export interface SentinelLinkOptions {
  readonly access: ServerAccess;
  /** Lists the masters whose peers and replicas must be read. */
  readonly wanted: () => Iterable<string>;
  readonly onChange: () => void;
}

/** Watches one Sentinel by polling. Events can be missed, so an event only triggers an early poll. */
export class SentinelLink {
  /** Undefined while the Sentinel is unreachable. */
  masters: ReadonlyMap<string, MasterReport> | undefined;
  /** Why the Sentinel is unreachable. */
  problem: string | undefined;
  readonly refresh: () => Promise<void> = coalesced(() => this.poll());

  private commands: ControlClient | undefined;
  private events: ControlClient | undefined;
  /** The peers and replicas of each master, oldest read first, with the revision of the matching report. */
  private known = new Map<string, PeersAndReplicas & { readonly revision: string }>();
  /** The masters that this Sentinel is failing over, each with its claim from before the failover, if known. */
  private readonly leading = new Map<string, Claim | undefined>();
  private lastHeard = 0;
  private failoversSeen = 0;
  private timer: NodeJS.Timeout | undefined;
  private closed = false;

  constructor(
    readonly address: Address,
    private readonly options: SentinelLinkOptions,
  ) {
    void this.refresh();
  }

  /** Whether the Sentinel has answered or failed at least once. */
  get tried(): boolean {
    return this.masters !== undefined || this.problem !== undefined;
  }

  /** Returns a master's peers and replicas, or undefined until they have been read for its current report. */
  peersAndReplicas(name: string): PeersAndReplicas | undefined {
    const known = this.known.get(name);
    return known?.revision === this.masters?.get(name)?.revision ? known : undefined;
  }

  /** Whether the Sentinel is about to replace this master. */
  isFailingOver(name: string, { address, epoch }: Claim): boolean {
    if (!this.leading.has(name) || performance.now() - this.lastHeard >= SILENT_LEADER_MS) return false;
    const leaving = this.leading.get(name);
    return leaving === undefined || leaving.epoch >= epoch || sameAddress(leaving.address, address);
  }

  async ask<T>(question: (sentinel: ControlClient) => Promise<T>): Promise<T> {
    if (this.commands === undefined) throw new Error(this.problem ?? 'not connected');
    return this.commands.within(REPLY_TIMEOUT_MS, question(this.commands));
  }

  close(): void {
    this.closed = true;
    clearTimeout(this.timer);
    this.disconnect();
  }

  private async poll(): Promise<void> {
    clearTimeout(this.timer);
    if (this.closed) return;
    try {
      if (this.commands === undefined || this.commands.ended || this.events?.ended) await this.connect();
      await this.read();
      this.checkEvents();
      this.problem = undefined;
    } catch (error) {
      this.disconnect();
      this.masters = undefined;
      this.problem = withoutArguments(messageOf(error));
    }
    if (this.closed) return;
    const urgent = this.masters === undefined || this.leading.size > 0;
    this.timer = setTimeout(this.refresh, urgent ? FAST_POLL_MS : POLL_MS);
    this.options.onChange();
  }

  private async connect(): Promise<void> {
    this.disconnect();
    const { access } = this.options;
    const connectedAt = performance.now();
    const events = new ControlClient(this.address, access, () => {
      // A subscription that fails at once is left to the next poll, to avoid a tight loop.
      if (this.masters !== undefined && performance.now() - connectedAt > FAST_POLL_MS) void this.refresh();
    });
    this.events = events;
    this.commands = new ControlClient(this.address, access);
    // Subscribing before the first read ensures that no change falls between the poll and the events.
    const subscribed = events.run((redis) => {
      redis.on('pmessage', (_pattern: string, event: string, text: string) => this.onEvent(event, text));
      return redis.psubscribe('*');
    });
    await events.within(REPLY_TIMEOUT_MS, subscribed);
  }

  /** Pings the event connection. Events are rare, and a firewall can drop an idle connection silently. */
  private checkEvents(): void {
    const { events } = this;
    events?.within(REPLY_TIMEOUT_MS, events.call('PING')).catch(() => {});
  }

  private async read(): Promise<void> {
    const seenBefore = this.failoversSeen;
    const known = new Map(this.known);
    let masters = await this.ask(readMasters);

    // Each poll reads the oldest entry again, because peers and replicas can change with no sign in the report.
    const [oldest] = known.keys();
    if (oldest !== undefined) known.delete(oldest);
    for (let round = 0; ; round++) {
      const outdated = [...this.options.wanted()].flatMap((name) => {
        const revision = masters.get(name)?.revision;
        return revision === undefined || revision === known.get(name)?.revision ? [] : [{ name, revision }];
      });
      if (outdated.length === 0 || round === MAX_READ_ROUNDS) break;
      // The masters are read again last, so that one master's report is never paired with another's peers.
      [, masters] = await this.ask((sentinel) => {
        const reads = outdated.map(async ({ name, revision }) => {
          const peersAndReplicas = await readPeersAndReplicas(sentinel, name);
          known.delete(name);
          known.set(name, { ...peersAndReplicas, revision });
        });
        return Promise.all([Promise.all(reads), readMasters(sentinel)]);
      });
    }

    this.known = known;
    this.masters = masters;
    this.lastHeard = performance.now();
    // A reply from before +try-failover must not clear the failover. That event has already requested another poll.
    if (seenBefore === this.failoversSeen) this.leading.clear();
    for (const [name, report] of masters) if (report.failingOver) this.leading.set(name, report);
  }

  private onEvent(event: string, text: string): void {
    if (event === '+try-failover') {
      // The failover is reported without a poll: the promotion is about 100 ms away, and later writes would be lost.
      const name = text.split(' ')[1] ?? '';
      this.leading.set(name, this.masters?.get(name));
      this.lastHeard = performance.now();
      this.failoversSeen++;
      this.options.onChange();
    }
    void this.refresh();
  }

  private disconnect(): void {
    this.commands?.close();
    this.events?.close();
    this.commands = undefined;
    this.events = undefined;
  }
}
