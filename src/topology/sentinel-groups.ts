/** Sorts the Sentinels that monitor one name into groups, since two deployments may use the same name. */
import { type Address, formatAddress, sameAddress } from '../common/address.js';
import type { Claim } from './decide-master.js';
import type { Peer } from './sentinel-queries.js';

/** A reachable Sentinel that monitors the name, and what it says. */
export interface SentinelReport {
  /** The Sentinel's formatted address. */
  readonly sentinel: string;
  readonly claim: Claim;
  /** The master and the replicas that the Sentinel knows. */
  readonly nodes: readonly Address[];
  readonly peers: readonly Peer[];
}

/** Sentinels that monitor the same master together. */
export type SentinelGroup = readonly SentinelReport[];

export const knowsNode = ({ nodes }: SentinelReport, node: Address): boolean =>
  nodes.some((known) => sameAddress(known, node));

const listsAsPeer = (a: SentinelReport, b: SentinelReport): boolean =>
  a.peers.some(({ address }) => formatAddress(address) === b.sentinel);

/**
 * Whether two Sentinels name the same master, or list each other as peers. Both must list the other, because
 * a Sentinel keeps listing a departed peer until it is reset.
 */
const areInSameGroup = (a: SentinelReport, b: SentinelReport): boolean =>
  sameAddress(a.claim.address, b.claim.address) || (listsAsPeer(a, b) && listsAsPeer(b, a));

/** Whether `a` has seen a failover that `b` has missed. A failover leaves the old master among the replicas. */
const hasLaterFailover = (a: SentinelReport, b: SentinelReport): boolean =>
  a.claim.epoch > b.claim.epoch && knowsNode(a, b.claim.address);

function partition(
  reports: readonly SentinelReport[],
  related: (a: SentinelReport, b: SentinelReport) => boolean,
): SentinelGroup[] {
  let groups: SentinelGroup[] = [];
  for (const report of reports) {
    const joined = groups.filter((group) => group.some((other) => related(report, other)));
    groups = [...groups.filter((group) => !joined.includes(group)), [...joined.flat(), report]];
  }
  return groups;
}

/** Returns the Sentinels that know this node as master or replica, together with their peers. */
export function groupOfMaster(reports: readonly SentinelReport[], master: Address): SentinelGroup {
  return partition(reports, areInSameGroup)
    .filter((group) => group.some((report) => knowsNode(report, master)))
    .flat();
}

/** Returns the group with the most seeds, or undefined if no group has a seed or a tie cannot be broken. */
export function groupOfSeeds(
  reports: readonly SentinelReport[],
  seeds: ReadonlySet<string>,
): SentinelGroup | undefined {
  const groups = partition(
    reports,
    (a, b) => areInSameGroup(a, b) || hasLaterFailover(a, b) || hasLaterFailover(b, a),
  );
  const votes = (group: SentinelGroup): number => group.filter(({ sentinel }) => seeds.has(sentinel)).length;
  const most = Math.max(1, ...groups.map(votes));
  const tied = groups.filter((group) => votes(group) === most);
  // In a tie, a Sentinel that another group still names is taken to have left that group.
  const hasLeft = (group: SentinelGroup): boolean =>
    tied.some((other) => other !== group && other.some((a) => group.some((b) => listsAsPeer(a, b))));
  const remaining = tied.filter((group) => !hasLeft(group));
  return remaining.length === 1 ? remaining[0] : undefined;
}

/** Returns the claim with the highest epoch. The group must not be empty. */
export const newestClaim = (group: SentinelGroup): Claim =>
  group.map(({ claim }) => claim).reduce((best, claim) => (claim.epoch > best.epoch ? claim : best));

/** Counts Sentinels, even if one is reached by two addresses. Its list of peers identifies a Sentinel. */
export function countSentinels(group: SentinelGroup): number {
  const identity = ({ sentinel, peers }: SentinelReport): string =>
    peers
      .map(({ address }) => formatAddress(address))
      .sort()
      .join() || `only ${sentinel}`;
  return new Set(group.map(identity)).size;
}
