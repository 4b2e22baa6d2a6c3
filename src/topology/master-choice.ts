import type { Logger } from 'pino';
import { type Address, formatAddress, sameAddress } from '../common/address.js';
import { type Claim, decideMaster, type Opinion, sameClaim } from './decide.js';
import { Dispute } from './dispute.js';
import {
  countSentinels,
  type Group,
  groupAround,
  groupOfSeeds,
  newestClaim,
  type Watcher,
} from './sentinel-groups.js';
import { SentinelLives } from './sentinel-lives.js';
import type { Succession } from './succession.js';

const MAX_REMEMBERED_NODES = 64;

/** What each Sentinel says of the name, by its formatted address. */
export type Answers = ReadonlyMap<string, Watcher | 'unknown name' | 'unreachable'>;

export interface MasterChoiceOptions {
  readonly seeds: ReadonlySet<string>;
  readonly askSuccession: (inUse: Address, candidate: Address) => Promise<Succession>;
  /** `survey` and `decide` should be called again. */
  readonly onChange: () => void;
  readonly log: Pick<Logger, 'warn'>;
}

/** A claim that would replace the one in force, though its epoch does not show it to be newer. */
interface Challenge {
  readonly claim: Claim;
  readonly supporters: Group;
  /** The supporters are a quorum, and are not merely behind. */
  readonly hasMandate: boolean;
}

const isMost = (part: number, whole: number): boolean => 2 * part > whole;

const addressesOf = (group: Group): string[] => group.map(({ sentinel }) => sentinel);

/**
 * Chooses the master of one name.
 *
 * The first choice is the newest claim in the group that has most of the seeds. From then on, one member of the
 * master's group with a newer epoch is enough, because only the leader of a failover knows its result at first.
 * Any other change is a challenge, and the two nodes are asked whether it would go back to a stale master.
 */
export class MasterChoice {
  /** The reachable Sentinels of the master's group. */
  members: Group = [];
  /** The reachable Sentinels that monitor another master under this name. */
  outsiders: Group = [];
  /** The addresses of the master's group, reachable or not. They stay while no member answers. */
  roster: ReadonlySet<string> = new Set();
  /** The group has stopped monitoring the name. */
  dropped = false;

  private inForce: Claim | undefined;
  private answers: Answers = new Map();
  /** The group that a proxy would follow if it started now. */
  private favoured: Group = [];
  /** Nodes that have been this master or its replicas, the latest last. Any of them may come back as a stale master. */
  private readonly nodes = new Set<string>();
  private readonly lives = new SentinelLives();
  private dispute: Dispute | undefined;
  private reported: Dispute | undefined;

  constructor(private readonly options: MasterChoiceOptions) {}

  get claim(): Claim | undefined {
    return this.dropped ? undefined : this.inForce;
  }

  /** The master may have been replaced, and the nodes' first answer is awaited. */
  get isInDoubt(): boolean {
    return this.dispute?.options.mayPass === false && this.dispute.succession === undefined;
  }

  /** The Sentinels that must be heard. */
  get peers(): Address[] {
    return [...this.members, ...this.favoured].flatMap(({ peers }) => peers.map(({ address }) => address));
  }

  /**
   * Works out who belongs. `standIns` are Sentinels of the deployment's other masters. They take the place of the
   * seeds for a name that has no master yet and that no reachable seed monitors.
   */
  survey(answers: Answers, standIns: ReadonlySet<string>): void {
    const { seeds } = this.options;
    const watchers = [...answers.values()].filter((answer) => typeof answer === 'object');
    const needsStandIns = this.claim === undefined && !watchers.some(({ sentinel }) => seeds.has(sentinel));
    this.answers = answers;
    this.favoured = groupOfSeeds(watchers, needsStandIns ? standIns : seeds) ?? [];
    this.findMembers(watchers);
  }

  /** Makes the choice from the last survey. The first choice waits for `heardAll`, since the first to answer may be stale. */
  decide(heardAll: boolean): void {
    if (this.inForce === undefined) {
      if (!heardAll || this.favoured.length === 0) return;
      this.adopt(newestClaim(this.favoured));
    }
    const before = this.inForce as Claim;
    this.lives.keep(this.answers);
    this.lives.observe(this.members, before);

    const current = this.members.filter((member) => !this.lives.isLeftOver(member));
    const byEpoch = decideMaster(before, this.opinions(current));
    this.dropped = byEpoch === undefined || (this.dropped && current.length === 0);
    if (byEpoch !== undefined && byEpoch.epoch > before.epoch) {
      this.lives.advance();
      this.adopt(byEpoch);
      this.close();
      return;
    }
    const isUnanimous = byEpoch !== undefined && !sameClaim(byEpoch, before);
    this.judge(this.challengeFromOutside() ?? this.challengeFromWithin(current, isUnanimous), before);
  }

  close(): void {
    this.dispute?.end();
    this.dispute = undefined;
  }

  private findMembers(watchers: Group): void {
    const members = this.inForce === undefined ? this.favoured : groupAround(watchers, this.inForce.address);
    this.members = members;
    this.outsiders = watchers.filter((watcher) => !members.includes(watcher));
    if (this.inForce === undefined) return;

    const named = members.flatMap(({ peers }) => peers.map(({ address }) => formatAddress(address)));
    // A Sentinel names no peers for a moment after it has been reset.
    const kept = named.length > 0 ? named : [...this.roster].filter((sentinel) => this.answers.has(sentinel));
    this.roster = new Set([...kept, ...addressesOf(members)]);
    for (const node of members.flatMap(({ nodes }) => nodes.map(formatAddress))) {
      this.nodes.delete(node);
      this.nodes.add(node);
    }
    for (const node of this.nodes) if (this.nodes.size > MAX_REMEMBERED_NODES) this.nodes.delete(node);
  }

  private adopt(claim: Claim): void {
    this.inForce = { address: claim.address, epoch: claim.epoch };
    this.dropped = false;
    this.findMembers([...this.members, ...this.outsiders]);
    this.lives.observe(this.members, claim);
  }

  /** The seeds, but for those that are there for other masters only. */
  private get votingSeeds(): string[] {
    return [...this.options.seeds].filter(
      (seed) => this.roster.has(seed) || this.answers.get(seed) !== 'unknown name',
    );
  }

  private opinions(current: Group): Opinion[] {
    const voters = [...new Set([...this.votingSeeds, ...this.roster])];
    return voters.flatMap((sentinel): Opinion[] => {
      const answer = this.answers.get(sentinel);
      if (typeof answer !== 'object') return answer === undefined ? [] : [answer];
      return [current.includes(answer) ? answer.claim : 'unreachable'];
    });
  }

  /** Most of the seeds, or most of the group. Either list may be full of addresses that are gone for good. */
  private isQuorum(group: Group): boolean {
    const supporters = new Set(addressesOf(group));
    return [this.votingSeeds, [...this.roster]].some((voters) =>
      isMost(voters.filter((sentinel) => supporters.has(sentinel)).length, voters.length),
    );
  }

  /** A quorum with most of the seeds in it monitors other nodes under the name. */
  private challengeFromOutside(): Challenge | undefined {
    const { favoured } = this;
    const supporters = favoured.filter((watcher) => !this.members.includes(watcher));
    if (!isMost(supporters.length, favoured.length) || !this.isQuorum(supporters)) return undefined;
    return { claim: newestClaim(supporters), supporters, hasMandate: true };
  }

  /** Most of the members that answer do not hold the claim in force. */
  private challengeFromWithin(current: Group, isUnanimous: boolean): Challenge | undefined {
    const outnumber = (group: Group): boolean => isMost(countSentinels(group), countSentinels(current));
    const dissenters = current.filter(({ claim }) => !sameClaim(claim, this.inForce as Claim));
    const renewed = dissenters.filter((member) => this.lives.isRenewed(member));
    const supporters = [renewed, dissenters].find(outnumber);
    if (supporters === undefined) return undefined;
    const hasMandate = isUnanimous || (supporters === renewed && this.isQuorum(renewed));
    return { claim: newestClaim(supporters), supporters, hasMandate };
  }

  private judge(challenge: Challenge | undefined, inForce: Claim): void {
    if (challenge === undefined) {
      this.close();
      return;
    }
    const { claim, supporters, hasMandate } = challenge;
    const mayPass = !hasMandate && !supporters.every((member) => this.lives.isRenewed(member));
    if (sameAddress(claim.address, inForce.address)) {
      // Only the epoch changes. Taking it now makes the next failover an ordinary one.
      this.close();
      if (!mayPass) this.startAgain(challenge, inForce);
      return;
    }

    const dispute = this.disputeOver(claim.address, inForce.address, mayPass);
    const { succession } = dispute;
    if (succession === undefined) return;
    const mayBeStale = !this.dropped && this.nodes.has(formatAddress(claim.address)) && !dispute.isMasterGone;
    if (succession === 'successor' || (hasMandate && succession !== 'unfit' && !mayBeStale)) {
      this.close();
      this.startAgain(challenge, inForce);
    } else if (this.reported !== dispute) {
      this.reported = dispute;
      const fields = { master: formatAddress(inForce.address), named: formatAddress(claim.address) };
      this.options.log.warn(fields, 'Sentinels name a master that may be stale; the known one stays in use');
    }
  }

  private disputeOver(candidate: Address, inUse: Address, mayPass: boolean): Dispute {
    const known = this.dispute?.options;
    if (!sameAddress(known?.candidate, candidate) || known?.mayPass !== mayPass) this.close();
    const { askSuccession, onChange: onAnswer } = this.options;
    this.dispute ??= new Dispute({
      candidate,
      mayPass,
      ask: () => askSuccession(inUse, candidate),
      onAnswer,
    });
    return this.dispute;
  }

  private startAgain({ claim, supporters }: Challenge, last: Claim): void {
    const present = new Set(addressesOf(supporters));
    const absent = [...this.answers.keys()].filter((sentinel) => !present.has(sentinel));
    this.lives.startAgain(last.epoch, absent);
    this.adopt(claim);
  }
}
