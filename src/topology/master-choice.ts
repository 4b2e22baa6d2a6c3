import type { Logger } from 'pino';
import { type Address, formatAddress, sameAddress } from '../common/address.js';
import { type Claim, decideMaster, type Opinion, sameClaim } from './decide-master.js';
import { MasterConflict } from './master-conflict.js';
import type { NodeRelation } from './node-relation.js';
import { SentinelEpochs } from './sentinel-epochs.js';
import {
  countSentinels,
  groupOfMaster,
  groupOfSeeds,
  newestClaim,
  type SentinelGroup,
  type SentinelReport,
} from './sentinel-groups.js';

const MAX_REMEMBERED_NODES = 64;

/** What each Sentinel says of the master's name, keyed by the Sentinel's formatted address. */
export type Answers = ReadonlyMap<string, SentinelReport | 'unknown name' | 'unreachable'>;

export interface MasterChoiceOptions {
  readonly seeds: ReadonlySet<string>;
  readonly compareNodes: (inUse: Address, candidate: Address) => Promise<NodeRelation>;
  /** Called when `updateGroups` and `decide` should run again. */
  readonly onChange: () => void;
  readonly log: Pick<Logger, 'warn'>;
}

/** A claim that would replace the claim in force, although its epoch is not newer. */
interface Challenge {
  readonly claim: Claim;
  readonly supporters: SentinelGroup;
  /** Whether the supporters are unanimous, or form a quorum that is not just behind. */
  readonly isAuthoritative: boolean;
}

const isMajority = (part: number, whole: number): boolean => 2 * part > whole;

const addressesOf = (group: SentinelGroup): string[] => group.map(({ sentinel }) => sentinel);

/**
 * Chooses the master of one name.
 *
 * The first choice is the newest claim in the Sentinel group that has the most seeds (configured Sentinels).
 * After that, a newer epoch from a single member of the group is enough, because at first only the leader of
 * a failover knows its result. Any other change is a `Challenge`: both nodes are asked, so that the proxy
 * never returns to a stale master.
 */
export class MasterChoice {
  /** The reachable Sentinels of the master's group. */
  members: SentinelGroup = [];
  /** The reachable Sentinels that monitor another master under this name. */
  outsiders: SentinelGroup = [];
  /** The addresses of the master's Sentinels, reachable or not. They are kept while no member answers. */
  groupAddresses: ReadonlySet<string> = new Set();
  /** Whether the group has stopped monitoring the name. */
  dropped = false;

  /** The claim in force: the master and epoch that the proxy has accepted. */
  private inForce: Claim | undefined;
  private answers: Answers = new Map();
  /** The group that a proxy would follow if it started now. */
  private seedGroup: SentinelGroup = [];
  /** The nodes that have been this master or its replicas, oldest first. Any of them may return as a stale master. */
  private readonly nodes = new Set<string>();
  private readonly epochs = new SentinelEpochs();
  private conflict: MasterConflict | undefined;
  private reported: MasterConflict | undefined;

  constructor(private readonly options: MasterChoiceOptions) {}

  get claim(): Claim | undefined {
    return this.dropped ? undefined : this.inForce;
  }

  /** Whether the master may have been replaced and the two nodes have not answered yet. */
  get hasUncheckedConflict(): boolean {
    return this.conflict?.options.mayBeBehind === false && this.conflict.relation === undefined;
  }

  /** The Sentinels that the proxy must connect to. */
  get peers(): Address[] {
    return [...this.members, ...this.seedGroup].flatMap(({ peers }) => peers.map(({ address }) => address));
  }

  /**
   * Works out which Sentinels belong to the master's group. `substituteSeeds` are the Sentinels of the deployment's
   * other masters. They replace the seeds for a name that has no master yet and that no reachable seed monitors.
   */
  updateGroups(answers: Answers, substituteSeeds: ReadonlySet<string>): void {
    const { seeds } = this.options;
    const reports = [...answers.values()].filter((answer) => typeof answer === 'object');
    const needsSubstitutes = this.claim === undefined && !reports.some(({ sentinel }) => seeds.has(sentinel));
    this.answers = answers;
    this.seedGroup = groupOfSeeds(reports, needsSubstitutes ? substituteSeeds : seeds) ?? [];
    this.findMembers(reports);
  }

  /**
   * Chooses the master after `updateGroups`. The first choice waits for `heardAll`, as an early answer may be stale.
   */
  decide(heardAll: boolean): void {
    if (this.inForce === undefined) {
      if (!heardAll || this.seedGroup.length === 0) return;
      this.adopt(newestClaim(this.seedGroup));
    }
    const before = this.inForce as Claim;
    this.epochs.keep(this.answers);
    this.epochs.observe(this.members, before);

    const current = this.members.filter((member) => !this.epochs.isLeftOver(member));
    const byEpoch = decideMaster(before, this.opinions(current));
    this.dropped = byEpoch === undefined || (this.dropped && current.length === 0);
    if (byEpoch !== undefined && byEpoch.epoch > before.epoch) {
      this.epochs.advance();
      this.adopt(byEpoch);
      this.close();
      return;
    }
    const isUnanimous = byEpoch !== undefined && !sameClaim(byEpoch, before);
    this.handleChallenge(
      this.challengeFromOutside() ?? this.challengeFromWithin(current, isUnanimous),
      before,
    );
  }

  close(): void {
    this.conflict?.end();
    this.conflict = undefined;
  }

  private findMembers(reports: SentinelGroup): void {
    const members =
      this.inForce === undefined ? this.seedGroup : groupOfMaster(reports, this.inForce.address);
    this.members = members;
    this.outsiders = reports.filter((report) => !members.includes(report));
    if (this.inForce === undefined) return;

    const named = members.flatMap(({ peers }) => peers.map(({ address }) => formatAddress(address)));
    // A Sentinel names no peers for a moment after it has been reset.
    const kept =
      named.length > 0 ? named : [...this.groupAddresses].filter((sentinel) => this.answers.has(sentinel));
    this.groupAddresses = new Set([...kept, ...addressesOf(members)]);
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
    this.epochs.observe(this.members, claim);
  }

  /** The seeds, except those that monitor only other masters. */
  private get votingSeeds(): string[] {
    return [...this.options.seeds].filter(
      (seed) => this.groupAddresses.has(seed) || this.answers.get(seed) !== 'unknown name',
    );
  }

  private opinions(current: SentinelGroup): Opinion[] {
    const voters = [...new Set([...this.votingSeeds, ...this.groupAddresses])];
    return voters.flatMap((sentinel): Opinion[] => {
      const answer = this.answers.get(sentinel);
      if (typeof answer !== 'object') return answer === undefined ? [] : [answer];
      return [current.includes(answer) ? answer.claim : 'unreachable'];
    });
  }

  /** A quorum is a majority of the seeds or of the group, since either list may be full of dead addresses. */
  private isQuorum(group: SentinelGroup): boolean {
    const supporters = new Set(addressesOf(group));
    return [this.votingSeeds, [...this.groupAddresses]].some((voters) =>
      isMajority(voters.filter((sentinel) => supporters.has(sentinel)).length, voters.length),
    );
  }

  /** Returns a challenge if a quorum that includes most seeds monitors other nodes under this name. */
  private challengeFromOutside(): Challenge | undefined {
    const { seedGroup } = this;
    const supporters = seedGroup.filter((report) => !this.members.includes(report));
    if (!isMajority(supporters.length, seedGroup.length) || !this.isQuorum(supporters)) return undefined;
    return { claim: newestClaim(supporters), supporters, isAuthoritative: true };
  }

  /** Returns a challenge if most of the answering members disagree with the claim in force. */
  private challengeFromWithin(current: SentinelGroup, isUnanimous: boolean): Challenge | undefined {
    const outnumber = (group: SentinelGroup): boolean =>
      isMajority(countSentinels(group), countSentinels(current));
    const dissenters = current.filter(({ claim }) => !sameClaim(claim, this.inForce as Claim));
    const renewed = dissenters.filter((member) => this.epochs.isRenewed(member));
    const supporters = [renewed, dissenters].find(outnumber);
    if (supporters === undefined) return undefined;
    const isAuthoritative = isUnanimous || (supporters === renewed && this.isQuorum(renewed));
    return { claim: newestClaim(supporters), supporters, isAuthoritative };
  }

  private handleChallenge(challenge: Challenge | undefined, inForce: Claim): void {
    if (challenge === undefined) {
      this.close();
      return;
    }
    const { claim, supporters, isAuthoritative } = challenge;
    const mayBeBehind = !isAuthoritative && !supporters.every((member) => this.epochs.isRenewed(member));
    if (sameAddress(claim.address, inForce.address)) {
      // Only the epoch differs. Adopting it now lets the next failover be recognised by its newer epoch.
      this.close();
      if (!mayBeBehind) this.restartEpochs(challenge, inForce);
      return;
    }

    const conflict = this.conflictOver(claim.address, inForce.address, mayBeBehind);
    const { relation } = conflict;
    if (relation === undefined) return;
    const mayBeStale =
      !this.dropped && this.nodes.has(formatAddress(claim.address)) && !conflict.isMasterGone;
    if (relation === 'successor' || (isAuthoritative && relation !== 'unfit' && !mayBeStale)) {
      this.close();
      this.restartEpochs(challenge, inForce);
    } else if (this.reported !== conflict) {
      this.reported = conflict;
      const fields = { master: formatAddress(inForce.address), named: formatAddress(claim.address) };
      this.options.log.warn(fields, 'Sentinels name a master that may be stale; the known one stays in use');
    }
  }

  private conflictOver(candidate: Address, inUse: Address, mayBeBehind: boolean): MasterConflict {
    const known = this.conflict?.options;
    if (!sameAddress(known?.candidate, candidate) || known?.mayBeBehind !== mayBeBehind) this.close();
    const { compareNodes, onChange: onAnswer } = this.options;
    this.conflict ??= new MasterConflict({
      candidate,
      mayBeBehind,
      ask: () => compareNodes(inUse, candidate),
      onAnswer,
    });
    return this.conflict;
  }

  private restartEpochs({ claim, supporters }: Challenge, last: Claim): void {
    const present = new Set(addressesOf(supporters));
    const absent = [...this.answers.keys()].filter((sentinel) => !present.has(sentinel));
    this.epochs.restart(last.epoch, absent);
    this.adopt(claim);
  }
}
