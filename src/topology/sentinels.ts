import type { Logger } from 'pino';
import type { ServerAccess } from '../common/access.js';
import { type Address, formatAddress } from '../common/address.js';
import { quote } from '../common/quote.js';
import { atMost } from '../common/wait.js';
import { isAccessError } from './control-client.js';
import { type Claim, decideMaster, isDisowned, type Opinion } from './decide.js';
import { SentinelLink } from './sentinel-link.js';
import { type ReplicaReport, readReplicas } from './sentinel-queries.js';

const MAX_SENTINELS = 64;
/** A refresh does not wait longer for a Sentinel that has stopped answering. */
const REFRESH_MS = 250;

export interface SentinelsOptions {
  readonly seeds: readonly Address[];
  readonly access: ServerAccess;
  readonly log: Logger;
  readonly onChange: () => void;
}

/** What the Sentinels say of one master, taken together. */
export interface MasterView {
  readonly claim: Claim | undefined;
  readonly failingOver: boolean;
  /** The Sentinels agree that there is no such master. */
  readonly disowned: boolean;
  /** Every Sentinel has answered or failed at least once. */
  readonly settled: boolean;
  /** Why there is no claim. */
  readonly problem: string;
}

/** All the Sentinels: the configured ones and the peers that they name. */
export class Sentinels {
  private readonly links = new Map<string, SentinelLink>();
  private readonly claims = new Map<string, Claim | undefined>();
  private readonly reportedDown = new Set<SentinelLink>();

  constructor(private readonly options: SentinelsOptions) {
    for (const seed of options.seeds) this.add(seed);
  }

  get reachable(): SentinelLink[] {
    return [...this.links.values()].filter((link) => link.masters !== undefined);
  }

  /** Every master that a reachable Sentinel monitors. */
  get masterNames(): Set<string> {
    return new Set(this.reachable.flatMap((link) => [...(link.masters?.keys() ?? [])]));
  }

  /** Every Sentinel is there, and none accepts the proxy. */
  get refuseCredentials(): boolean {
    return [...this.links.values()].every(({ problem }) => problem !== undefined && isAccessError(problem));
  }

  /** Says which Sentinels were tried and why each failed. */
  get unreachableProblem(): string {
    const causes = [...this.links].map(([name, link]) => `${name}: ${link.problem ?? 'no reply yet'}`);
    return `no Sentinel reachable (${causes.join('; ')})`;
  }

  /** From the first call on, the master's other Sentinels are looked for too. */
  view(name: string): MasterView {
    const links = [...this.links.values()];
    if (!this.claims.has(name)) {
      this.claims.set(name, undefined);
      for (const link of links) void link.refresh();
    }
    const opinions = links.map(
      ({ masters }): Opinion =>
        masters === undefined ? 'unreachable' : (masters.get(name) ?? 'unknown name'),
    );
    const current = this.claims.get(name);
    // The first Sentinel to answer may be a stale one, so the first choice waits for its peers.
    const heardAll = links.every((link) => link.tried && (!link.masters?.has(name) || link.peers.has(name)));
    const claim = current === undefined && !heardAll ? undefined : decideMaster(current, opinions);
    this.claims.set(name, claim);

    let problem = 'still asking the Sentinels';
    if (heardAll) {
      problem = opinions.includes('unknown name')
        ? `unknown master name: no Sentinel monitors ${quote(name)}`
        : this.unreachableProblem;
    }
    const failingOver = claim !== undefined && links.some((link) => link.isFailingOver(name, claim.epoch));
    return { claim, failingOver, disowned: isDisowned(opinions), settled: heardAll, problem };
  }

  /** The reachable Sentinel with the newest word on a master. */
  bestFor(name: string): SentinelLink | undefined {
    const epoch = (link: SentinelLink): number => link.masters?.get(name)?.epoch ?? -1;
    return this.reachable.toSorted((a, b) => epoch(b) - epoch(a))[0];
  }

  /** The replicas of a master, from a Sentinel that is up to date on it. Undefined when none can be asked. */
  async replicas(name: string): Promise<ReplicaReport[] | undefined> {
    const epoch = this.claims.get(name)?.epoch;
    for (const link of this.reachable.filter(({ masters }) => masters?.get(name)?.epoch === epoch)) {
      const replicas = await link.ask((sentinel) => readReplicas(sentinel, name)).catch(() => undefined);
      if (replicas !== undefined) return replicas;
    }
    return undefined;
  }

  refresh(): Promise<void> {
    return atMost(REFRESH_MS, Promise.all(this.reachable.map((link) => link.refresh())));
  }

  close(): void {
    for (const link of this.links.values()) link.close();
  }

  private add(address: Address): void {
    const name = formatAddress(address);
    if (this.links.has(name) || this.links.size >= MAX_SENTINELS) return;
    const link: SentinelLink = new SentinelLink(address, {
      access: this.options.access,
      wanted: () => this.claims.keys(),
      onChange: () => this.linkChanged(link),
    });
    this.links.set(name, link);
  }

  private linkChanged(link: SentinelLink): void {
    const { log, onChange } = this.options;
    const sentinel = formatAddress(link.address);
    if (link.masters === undefined && !this.reportedDown.has(link)) {
      this.reportedDown.add(link);
      log.warn({ sentinel, problem: link.problem }, 'a Sentinel is unreachable');
      if (this.reportedDown.size === this.links.size)
        log.warn('no Sentinel reachable; known masters stay in use');
    } else if (link.masters !== undefined && this.reportedDown.delete(link)) {
      log.info({ sentinel }, 'a Sentinel is reachable again');
    }
    this.updatePeers();
    onChange();
  }

  /** Adds the peers that are named, and forgets an unreachable one once the others no longer name it. */
  private updatePeers(): void {
    const named = this.reachable.flatMap((link) => [...link.peers.values()].flat());
    for (const peer of named) this.add(peer);
    if (named.length === 0) return;

    const keep = new Set([...this.options.seeds, ...named].map(formatAddress));
    for (const [name, link] of this.links) {
      if (keep.has(name) || link.problem === undefined) continue;
      link.close();
      this.links.delete(name);
      this.reportedDown.delete(link);
    }
  }
}
