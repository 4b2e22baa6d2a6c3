/** Sorts the Sentinels that monitor one name into groups, since two deployments may use the same name. */
import { type Address, formatAddress, sameAddress } from '../common/address.js';
import type { Claim } from './decide.js';
import type { Peer } from './sentinel-queries.js';

/** A reachable Sentinel that monitors the name, and what it says. */
export interface Watcher {
  /** Its address, formatted. */
  readonly sentinel: string;
  readonly claim: Claim;
  /** The master and the replicas that it knows. */
  readonly nodes: readonly Address[];
  readonly peers: readonly Peer[];
}

export type Group = readonly Watcher[];

export const knowsNode = ({ nodes }: Watcher, node: Address): boolean =>
  nodes.some((known) => sameAddress(known, node));

const names = (a: Watcher, b: Watcher): boolean =>
  a.peers.some(({ address }) => formatAddress(address) === b.sentinel);

/** Being named is not enough, because a Sentinel goes on naming a peer that has left until it is reset. */
const workTogether = (a: Watcher, b: Watcher): boolean =>
  sameAddress(a.claim.address, b.claim.address) || (names(a, b) && names(b, a));

/** A failover leaves the old master among the replicas. */
const succeeds = (a: Watcher, b: Watcher): boolean =>
  a.claim.epoch > b.claim.epoch && knowsNode(a, b.claim.address);

function partition(watchers: readonly Watcher[], related: (a: Watcher, b: Watcher) => boolean): Group[] {
  let groups: Group[] = [];
  for (const watcher of watchers) {
    const joined = groups.filter((group) => group.some((other) => related(watcher, other)));
    groups = [...groups.filter((group) => !joined.includes(group)), [...joined.flat(), watcher]];
  }
  return groups;
}

/** The Sentinels that know this node, as the master or as a replica, and those that work with them. */
export function groupAround(watchers: readonly Watcher[], master: Address): Group {
  return partition(watchers, workTogether)
    .filter((group) => group.some((watcher) => knowsNode(watcher, master)))
    .flat();
}

/** The group that has most of the seeds. Undefined when none has a seed, or two have an equal right. */
export function groupOfSeeds(watchers: readonly Watcher[], seeds: ReadonlySet<string>): Group | undefined {
  const groups = partition(watchers, (a, b) => workTogether(a, b) || succeeds(a, b) || succeeds(b, a));
  const votes = (group: Group): number => group.filter(({ sentinel }) => seeds.has(sentinel)).length;
  const most = Math.max(1, ...groups.map(votes));
  const tied = groups.filter((group) => votes(group) === most);
  // A Sentinel that another group still names is one that has left that group.
  const hasLeft = (group: Group): boolean =>
    tied.some((other) => other !== group && other.some((a) => group.some((b) => names(a, b))));
  const remaining = tied.filter((group) => !hasLeft(group));
  return remaining.length === 1 ? remaining[0] : undefined;
}

/** The group must not be empty. */
export const newestClaim = (group: Group): Claim =>
  group.map(({ claim }) => claim).reduce((best, claim) => (claim.epoch > best.epoch ? claim : best));

/** Counts once a Sentinel that is reached by two addresses. Each lists every peer but itself, which identifies it. */
export function countSentinels(group: Group): number {
  const identity = ({ sentinel, peers }: Watcher): string =>
    peers
      .map(({ address }) => formatAddress(address))
      .sort()
      .join() || `only ${sentinel}`;
  return new Set(group.map(identity)).size;
}
