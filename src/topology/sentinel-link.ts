import type { ServerAccess } from '../common/access.js';
import type { Address } from '../common/address.js';
import { messageOf } from '../common/errors.js';
import { coalesced } from '../common/wait.js';
import { ControlClient } from './control-client.js';
import { type MasterReport, readMasters, readPeers } from './sentinel-queries.js';

const POLL_MS = 1000;
/** While this Sentinel is unreachable or leading a failover. */
const FAST_POLL_MS = 200;
const REPLY_TIMEOUT_MS = 1000;
/** How long a failover is believed to go on after its leader has gone quiet. */
const SILENT_LEADER_MS = 3000;

export interface SentinelLinkOptions {
  readonly access: ServerAccess;
  /** The masters whose other Sentinels are worth knowing. */
  readonly wanted: () => Iterable<string>;
  readonly onChange: () => void;
}

/** Watches one Sentinel. Its events can be missed, so it is polled, and an event only brings the poll forward. */
export class SentinelLink {
  /** Undefined while it is unreachable. */
  masters: ReadonlyMap<string, MasterReport> | undefined;
  /** Why it is unreachable. */
  problem: string | undefined;
  /** The other Sentinels of each master, as this one last listed them. */
  readonly peers = new Map<string, readonly Address[]>();
  readonly refresh: () => Promise<void> = coalesced(() => this.poll());

  private commands: ControlClient | undefined;
  private events: ControlClient | undefined;
  /** For each master that this Sentinel is failing over, the epoch that it is leaving. */
  private readonly leading = new Map<string, number>();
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

  /** It has answered or failed at least once. */
  get tried(): boolean {
    return this.masters !== undefined || this.problem !== undefined;
  }

  /** Whether it is about to replace the master of this epoch. */
  isFailingOver(name: string, epoch: number): boolean {
    return (this.leading.get(name) ?? -1) >= epoch && performance.now() - this.lastHeard < SILENT_LEADER_MS;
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
      this.problem = messageOf(error);
    }
    if (this.closed) return;
    const urgent = this.masters === undefined || this.leading.size > 0;
    this.timer = setTimeout(this.refresh, urgent ? FAST_POLL_MS : POLL_MS);
    this.options.onChange();
  }

  private async connect(): Promise<void> {
    this.disconnect();
    const { access } = this.options;
    const events = new ControlClient(this.address, access, () => this.masters && void this.refresh());
    this.events = events;
    this.commands = new ControlClient(this.address, access);
    // Subscribing first leaves no gap between what the poll sees and what the events tell.
    const subscribed = events.run((redis) => {
      redis.on('pmessage', (_pattern: string, event: string, text: string) => this.onEvent(event, text));
      return redis.psubscribe('*');
    });
    await events.within(REPLY_TIMEOUT_MS, subscribed);
  }

  /** Events are rare, and a firewall that drops an idle connection tells neither end. */
  private checkEvents(): void {
    const { events } = this;
    events?.within(REPLY_TIMEOUT_MS, events.call('PING')).catch(() => {});
  }

  private async read(): Promise<void> {
    const seenBefore = this.failoversSeen;
    const masters = await this.ask(readMasters);

    // Peers seldom change: ask about each new master, and about the one that was asked about longest ago.
    const [oldest] = this.peers.keys();
    const names = [...this.options.wanted()].filter((name) => name === oldest || !this.peers.has(name));
    if (oldest !== undefined && !masters.has(oldest)) this.peers.delete(oldest);
    for (const name of names.filter((wanted) => masters.has(wanted))) {
      const peers = await this.ask((sentinel) => readPeers(sentinel, name));
      this.peers.delete(name);
      this.peers.set(name, peers);
    }

    this.masters = masters;
    this.lastHeard = performance.now();
    // A reply from before +try-failover must not undo it. That event has asked for another poll.
    if (seenBefore === this.failoversSeen) this.leading.clear();
    for (const [name, { failingOver, epoch }] of masters) if (failingOver) this.leading.set(name, epoch);
  }

  private onEvent(event: string, text: string): void {
    if (event === '+try-failover') {
      // The replica is promoted about 100 ms from now, and writes after that are lost: no time for a poll.
      const name = text.split(' ')[1] ?? '';
      this.leading.set(name, this.masters?.get(name)?.epoch ?? Number.POSITIVE_INFINITY);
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
