import type { Logger } from 'pino';
import type { ServerAccess } from '../common/access.js';
import { type Address, formatAddress } from '../common/address.js';
import { quote } from '../common/quote.js';
import { atMost } from '../common/wait.js';
import { isAccessError } from './control-client.js';
import { type Claim, isUnmonitored, sameClaim } from './decide-master.js';
import { MasterChoice } from './master-choice.js';
import { compareNodes } from './node-relation.js';
import type { SentinelReport } from './sentinel-groups.js';
import { SentinelLink } from './sentinel-link.js';
import { type ReplicaReport, readReplicas } from './sentinel-queries.js';

const MAX_SENTINELS = 64;
/** A refresh does not wait longer for a Sentinel that has stopped answering. */
const REFRESH_MS = 250;

export interface SentinelsOptions {
  readonly seeds: readonly Address[];
  readonly access: ServerAccess;
  /** Access to the Redis nodes, which are asked when epochs cannot decide the master. If unset, only epochs count. */
  readonly nodeAccess?: ServerAccess | undefined;
  readonly log: Logger;
  readonly onChange: () => void;
}

/** What the Sentinels say of one master, taken together. */
export interface MasterView {
  readonly claim: Claim | undefined;
  readonly failingOver: boolean;
  /** Whether the Sentinels agree that there is no such master or, in a cluster, the shard has no slots. */
  readonly gone: boolean;
  /** Whether every Sentinel has answered or failed at least once. */
  readonly settled: boolean;
  /** Why there is no claim. */
  readonly problem: string;
}

function answerOf(link: SentinelLink, name: string): SentinelReport | 'unknown name' | 'unreachable' {
  if (link.masters === undefined) return 'unreachable';
  const report = link.masters.get(name);
  if (report === undefined) return 'unknown name';
  const known = link.peersAndReplicas(name);
  if (known === undefined) return 'unreachable';
  const nodes = [report.address, report.listed, ...known.replicas];
  return { sentinel: formatAddress(link.address), claim: report, nodes, peers: known.peers };
}

/** Watches all Sentinels: the configured ones, called seeds, and the peers in each master's group. */
export class Sentinels {
  private readonly links = new Map<string, SentinelLink>();
  private readonly seeds: ReadonlySet<string>;
  private readonly choices = new Map<string, MasterChoice>();
  private readonly reportedDown = new Set<SentinelLink>();
  /** The outsiders that have been logged, each as a Sentinel's address and a master's name. */
  private reportedOutsiders = new Set<string>();
  private closed = false;

  constructor(private readonly options: SentinelsOptions) {
    this.seeds = new Set(options.seeds.map(formatAddress));
    for (const seed of options.seeds) this.add(seed);
  }

  /** The Sentinels that answer and belong to this deployment. */
  get reachable(): SentinelLink[] {
    const members = this.addressesOf('members');
    const outsiders = this.addressesOf('outsiders');
    const belongs = (sentinel: string): boolean =>
      members.has(sentinel) || (this.seeds.has(sentinel) && !outsiders.has(sentinel));
    return [...this.links].flatMap(([sentinel, link]) => (link.masters && belongs(sentinel) ? [link] : []));
  }

  /** Every master that a reachable Sentinel monitors. */
  get masterNames(): Set<string> {
    return new Set(this.reachable.flatMap((link) => [...(link.masters?.keys() ?? [])]));
  }

  /** Whether every Sentinel answers with an authentication or permission error. */
  get refuseCredentials(): boolean {
    return [...this.links.values()].every(({ problem }) => problem !== undefined && isAccessError(problem));
  }

  /** Says which Sentinels were tried and why each failed. */
  get unreachableProblem(): string {
    const cause = ({ problem, masters }: SentinelLink): string =>
      problem ?? (masters === undefined ? 'no reply yet' : "it does not monitor this deployment's masters");
    const causes = [...this.links].map(([sentinel, link]) => `${sentinel}: ${cause(link)}`);
    return `no Sentinel reachable (${causes.join('; ')})`;
  }

  /** Returns the combined view of a master. The first call also starts discovering its other Sentinels. */
  view(name: string): MasterView {
    const choice = this.choices.get(name) ?? this.follow(name);
    const { claim } = choice;
    const settled = this.hasHeardAll(name);
    if (claim !== undefined) {
      // A leader that has gone quiet is no longer among the members, but its failover may go on.
      const leads = (sentinel: string): boolean =>
        !choice.outsiders.some((outsider) => outsider.sentinel === sentinel) &&
        this.links.get(sentinel)?.isFailingOver(name, claim) === true;
      const failingOver = choice.hasUncheckedConflict || [...choice.groupAddresses].some(leads);
      return { claim, failingOver, gone: false, settled, problem: '' };
    }

    const answers = [...this.links.values()].map((link) => answerOf(link, name));
    const opinions = answers.map((answer) => (typeof answer === 'object' ? answer.claim : answer));
    const gone = choice.dropped || isUnmonitored(opinions);
    let problem = this.unreachableProblem;
    if (!settled) problem = 'still asking the Sentinels';
    else if (choice.outsiders.length > 0) {
      const claims = choice.outsiders.map((it) => `${it.sentinel} names ${formatAddress(it.claim.address)}`);
      problem = `no quorum of Sentinels agrees on ${quote(name)}: ${claims.join(', ')}`;
    } else if (answers.includes('unknown name'))
      problem = `unknown master name: no Sentinel monitors ${quote(name)}`;
    return { claim, failingOver: false, gone, settled, problem };
  }

  /** Returns the reachable Sentinel with the newest information on a master. */
  bestFor(name: string): SentinelLink | undefined {
    const epoch = (link: SentinelLink): number => link.masters?.get(name)?.epoch ?? -1;
    const outsiders = this.choices.get(name)?.outsiders.map(({ sentinel }) => this.links.get(sentinel)) ?? [];
    const others = this.reachable.filter((link) => !outsiders.includes(link));
    return this.upToDateOn(name)[0] ?? others.toSorted((a, b) => epoch(b) - epoch(a))[0];
  }

  /** Lists a master's replicas, from a Sentinel that holds the claim in force. Returns undefined if none answers. */
  async replicas(name: string): Promise<ReplicaReport[] | undefined> {
    for (const link of this.upToDateOn(name)) {
      const replicas = await link.ask((sentinel) => readReplicas(sentinel, name)).catch(() => undefined);
      if (replicas !== undefined) return replicas;
    }
    return undefined;
  }

  async refresh(): Promise<void> {
    const answering = [...this.links.values()].filter(({ masters }) => masters !== undefined);
    await atMost(REFRESH_MS, Promise.all(answering.map((link) => link.refresh())));
  }

  close(): void {
    this.closed = true;
    for (const part of [...this.links.values(), ...this.choices.values()]) part.close();
  }

  /** Returns the reachable Sentinels that hold the claim in force. */
  private upToDateOn(name: string): SentinelLink[] {
    const claim = this.choices.get(name)?.claim;
    return [...this.links.values()].filter(({ masters }) => {
      const report = masters?.get(name);
      return claim !== undefined && report !== undefined && sameClaim(report, claim);
    });
  }

  private addressesOf(kind: 'members' | 'outsiders'): Set<string> {
    const reports = [...this.choices.values()].flatMap((choice) => choice[kind]);
    return new Set(reports.map(({ sentinel }) => sentinel));
  }

  private hasHeardAll(name: string): boolean {
    return [...this.links.values()].every(
      (link) => link.tried && (!link.masters?.has(name) || link.peersAndReplicas(name) !== undefined),
    );
  }

  private follow(name: string): MasterChoice {
    const { nodeAccess, log } = this.options;
    const choice = new MasterChoice({
      seeds: this.seeds,
      compareNodes: async (inUse, candidate) =>
        nodeAccess === undefined ? 'unfit' : compareNodes(inUse, candidate, nodeAccess),
      onChange: () => this.update(),
      log: log.child({ bucket: name }),
    });
    this.choices.set(name, choice);
    for (const link of this.links.values()) void link.refresh();
    return choice;
  }

  private add(address: Address): void {
    const name = formatAddress(address);
    if (this.links.has(name) || this.links.size >= MAX_SENTINELS) return;
    const link: SentinelLink = new SentinelLink(address, {
      access: this.options.access,
      wanted: () => this.choices.keys(),
      onChange: () => this.linkChanged(link),
    });
    this.links.set(name, link);
  }

  private linkChanged(link: SentinelLink): void {
    const { log } = this.options;
    const sentinel = formatAddress(link.address);
    if (link.masters === undefined && link.tried && !this.reportedDown.has(link)) {
      this.reportedDown.add(link);
      log.warn({ sentinel, problem: link.problem }, 'a Sentinel is unreachable');
      if (this.reportedDown.size === this.links.size)
        log.warn('no Sentinel reachable; known masters stay in use');
    } else if (link.masters !== undefined && this.reportedDown.delete(link)) {
      log.info({ sentinel }, 'a Sentinel is reachable again');
    }
    this.update();
  }

  private update(): void {
    if (this.closed) return;
    const substituteSeeds = this.addressesOf('members');
    for (const [name, choice] of this.choices) {
      const answers = [...this.links].map(([sentinel, link]) => [sentinel, answerOf(link, name)] as const);
      choice.updateGroups(new Map(answers), substituteSeeds);
      for (const peer of choice.peers) this.add(peer);
      choice.decide(this.hasHeardAll(name));
    }
    this.dropFormerPeers();
    this.reportOutsiders();
    this.options.onChange();
  }

  /** Closes the link to each Sentinel that is neither a seed nor in a master's group, even if it answers. */
  private dropFormerPeers(): void {
    const isUp = (sentinel: string): boolean => this.links.get(sentinel)?.masters !== undefined;
    const wanted = [...this.choices.values()].flatMap(({ groupAddresses, peers, dropped }) => [
      ...[...groupAddresses].filter((sentinel) => !dropped || isUp(sentinel)),
      ...peers.map(formatAddress),
    ]);
    const keep = new Set([...this.seeds, ...wanted]);
    for (const [sentinel, link] of this.links) {
      if (keep.has(sentinel)) continue;
      link.close();
      this.links.delete(sentinel);
      this.reportedDown.delete(link);
    }
  }

  private reportOutsiders(): void {
    const reported = new Set<string>();
    for (const [bucket, { outsiders, claim: inForce }] of this.choices) {
      for (const { sentinel, claim } of inForce === undefined ? [] : outsiders) {
        const key = `${sentinel} ${bucket}`;
        reported.add(key);
        if (this.reportedOutsiders.has(key)) continue;
        const fields = { sentinel, bucket, named: formatAddress(claim.address) };
        this.options.log.warn(fields, 'a Sentinel monitors another master of this name');
      }
    }
    this.reportedOutsiders = reported;
  }
}
