import { formatAddress, sameAddress } from '../common/address.js';
import { type Claim, sameClaim } from './decide.js';
import type { Group, Watcher } from './sentinel-groups.js';

/**
 * Tells which Sentinels' epochs for one master can be compared with that of the claim in force.
 *
 * An epoch starts again at 0 when a Sentinel is rebuilt or monitors the master anew. So a Sentinel with a low epoch
 * may be behind or renewed, and one with a high epoch may be left over from before the others were renewed.
 */
export class SentinelLives {
  private readonly lastClaims = new Map<string, Claim>();
  /** Each Sentinel's ID, according to those that hold the claim in force. */
  private readonly ids = new Map<string, string>();
  private readonly renewed = new Set<string>();
  /** The Sentinels that are left over, each with the last epoch of the life that it belongs to. */
  private readonly leftOver = new Map<string, number>();

  isRenewed({ sentinel }: Watcher): boolean {
    return this.renewed.has(sentinel);
  }

  isLeftOver({ sentinel, claim }: Watcher): boolean {
    return claim.epoch <= (this.leftOver.get(sentinel) ?? -1);
  }

  /** Takes in what the members of the group say now. */
  observe(members: Group, inForce: Claim): void {
    for (const { sentinel, claim } of members) {
      const last = this.lastClaims.get(sentinel);
      this.lastClaims.set(sentinel, claim);
      if (last === undefined || claim.epoch > last.epoch) continue;
      if (claim.epoch < last.epoch || !sameAddress(claim.address, last.address)) this.renew(sentinel);
    }

    const holders = members.filter(({ claim }) => sameClaim(claim, inForce));
    for (const { address, id } of holders.flatMap(({ peers }) => peers))
      this.ids.set(formatAddress(address), id);
    // A Sentinel that was rebuilt before it was first heard has shown no fall in its epoch. Its peers know its new ID.
    const others = members.filter((member) => !holders.includes(member) && !this.isLeftOver(member));
    for (const { address, id } of others.flatMap(({ peers }) => peers)) {
      const sentinel = formatAddress(address);
      if (this.ids.get(sentinel) !== id && !this.leftOver.has(sentinel)) this.renewed.add(sentinel);
    }

    for (const { sentinel } of holders) {
      this.renewed.delete(sentinel);
      this.leftOver.delete(sentinel);
    }
  }

  /** A newer epoch has come into force, so every Sentinel that has yet to hear of it is behind. */
  advance(): void {
    this.renewed.clear();
  }

  /** An epoch has come into force that does not follow `lastEpoch`. These Sentinels had no part in it. */
  startAgain(lastEpoch: number, absent: Iterable<string>): void {
    for (const sentinel of absent) {
      if (!this.renewed.has(sentinel)) this.leftOver.set(sentinel, this.leftOver.get(sentinel) ?? lastEpoch);
    }
    this.renewed.clear();
  }

  /** Forgets every Sentinel but these. */
  keep(sentinels: ReadonlyMap<string, unknown>): void {
    for (const records of [this.lastClaims, this.ids, this.renewed, this.leftOver]) {
      for (const sentinel of records.keys()) if (!sentinels.has(sentinel)) records.delete(sentinel);
    }
  }

  private renew(sentinel: string): void {
    this.renewed.add(sentinel);
    this.leftOver.delete(sentinel);
  }
}
