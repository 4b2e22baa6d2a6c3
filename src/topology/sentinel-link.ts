import type { ServerAccess } from '../common/access.js';
import { type Address, sameAddress } from '../common/address.js';
import { messageOf } from '../common/errors.js';
import { coalesced } from '../common/wait.js';
import { ControlClient } from './control-client.js';
import type { Claim } from './decide.js';
import { type Acquaintances, type MasterReport, readAcquaintances, readMasters } from './sentinel-queries.js';

const POLL_MS = 1000;
/** While this Sentinel is unreachable or leading a failover. */
const FAST_POLL_MS = 200;
const REPLY_TIMEOUT_MS = 1000;
/** How long a failover is believed to go on after its leader has gone quiet. */
const SILENT_LEADER_MS = 3000;
/** A master may change while its acquaintances are read. One poll reads them at most this often. */
const READ_ROUNDS = 4;

export interface SentinelLinkOptions {
  readonly access: ServerAccess;
  /** The masters whose other Sentinels and replicas are worth knowing. */
  readonly wanted: () => Iterable<string>;
  readonly onChange: () => void;
}

/** A server repeats the arguments of a command that it does not know, and those of AUTH are the password. */
const withoutArguments = (problem: string): string => problem.replace(/, with args beginning with.*/s, '');

/** Watches one Sentinel. Its events can be missed, so it is polled, and an event only brings the poll forward. */
export class SentinelLink {
  /** Undefined while it is unreachable. */
  masters: ReadonlyMap<string, MasterReport> | undefined;
  /** Why it is unreachable. */
  problem: string | undefined;
  readonly refresh: () => Promise<void> = coalesced(() => this.poll());

  private commands: ControlClient | undefined;
  private events: ControlClient | undefined;
  /** In the order in which they were read, each with the revision of the report that it belongs to. */
  private known = new Map<string, Acquaintances & { readonly revision: string }>();
  /** For each master that this Sentinel is failing over, the claim that it is leaving, if that has been read. */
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

  /** It has answered or failed at least once. */
  get tried(): boolean {
    return this.masters !== undefined || this.problem !== undefined;
  }

  /** Undefined until they have been read for the master that `masters` gives. */
  acquaintances(name: string): Acquaintances | undefined {
    const known = this.known.get(name);
    return known?.revision === this.masters?.get(name)?.revision ? known : undefined;
  }

  /** Whether it is about to replace this master. */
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
      // Subscriptions that fail as soon as they are made are renewed by the next poll, and not in a tight loop.
      if (this.masters !== undefined && performance.now() - connectedAt > FAST_POLL_MS) void this.refresh();
    });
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
    const known = new Map(this.known);
    let masters = await this.ask(readMasters);

    // Acquaintances can also change with no sign in the report, so each poll renews the oldest.
    const [oldest] = known.keys();
    if (oldest !== undefined) known.delete(oldest);
    for (let round = 0; ; round++) {
      const outdated = [...this.options.wanted()].flatMap((name) => {
        const revision = masters.get(name)?.revision;
        return revision === undefined || revision === known.get(name)?.revision ? [] : [{ name, revision }];
      });
      if (outdated.length === 0 || round === READ_ROUNDS) break;
      // The masters are read again last, so that one master's report is never paired with another's peers.
      [, masters] = await this.ask((sentinel) => {
        const reads = outdated.map(async ({ name, revision }) => {
          const acquaintances = await readAcquaintances(sentinel, name);
          known.delete(name);
          known.set(name, { ...acquaintances, revision });
        });
        return Promise.all([Promise.all(reads), readMasters(sentinel)]);
      });
    }

    this.known = known;
    this.masters = masters;
    this.lastHeard = performance.now();
    // A reply from before +try-failover must not undo it. That event has asked for another poll.
    if (seenBefore === this.failoversSeen) this.leading.clear();
    for (const [name, report] of masters) if (report.failingOver) this.leading.set(name, report);
  }

  private onEvent(event: string, text: string): void {
    if (event === '+try-failover') {
      // The replica is promoted about 100 ms from now, and writes after that are lost: no time for a poll.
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
