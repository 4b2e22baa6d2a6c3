import { formatAddress, sameAddress } from '../common/address.js';
import { type Claim, sameClaim } from './decide-master.js';
import type { SentinelGroup, SentinelReport } from './sentinel-groups.js';

/**
 * Tracks which Sentinels' epochs for one master can be compared with the epoch of the claim in force.
 *
 * An epoch restarts at 0 when a Sentinel is rebuilt or monitors the master again. Such a Sentinel is called
 * renewed. A low epoch may therefore mean behind or renewed, and a high epoch may be left over from before
 * the other Sentinels were renewed.
 */
export class SentinelEpochs {
  private readonly lastClaims = new Map<string, Claim>();
  /** Each Sentinel's ID, according to the Sentinels that hold the claim in force. */
  private readonly ids = new Map<string, string>();
  private readonly renewed = new Set<string>();
  /** The left-over Sentinels, each with the last epoch from before the epochs restarted. */
  private readonly leftOver = new Map<string, number>();

  isRenewed({ sentinel }: SentinelReport): boolean {
    return this.renewed.has(sentinel);
  }

  isLeftOver({ sentinel, claim }: SentinelReport): boolean {
    return claim.epoch <= (this.leftOver.get(sentinel) ?? -1);
  }

  /** Records what the members of the group say now. */
  observe(members: SentinelGroup, inForce: Claim): void {
    for (const { sentinel, claim } of members) {
      const last = this.lastClaims.get(sentinel);
      this.lastClaims.set(sentinel, claim);
      if (last === undefined || claim.epoch > last.epoch) continue;
      if (claim.epoch < last.epoch || !sameAddress(claim.address, last.address)) this.renew(sentinel);
    }

    const holders = members.filter(({ claim }) => sameClaim(claim, inForce));
    for (const { address, id } of holders.flatMap(({ peers }) => peers))
      this.ids.set(formatAddress(address), id);
    // A Sentinel that was rebuilt before the first poll shows no drop in epoch. Its new ID among its peers reveals it.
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

  /** Called when a newer epoch comes into force. Every Sentinel without that epoch is now just behind. */
  advance(): void {
    this.renewed.clear();
  }

  /** Called when the epochs restart after `lastEpoch`. The `absent` Sentinels took no part, and become left over. */
  restart(lastEpoch: number, absent: Iterable<string>): void {
    for (const sentinel of absent) {
      if (!this.renewed.has(sentinel)) this.leftOver.set(sentinel, this.leftOver.get(sentinel) ?? lastEpoch);
    }
    this.renewed.clear();
  }

  /** Forgets all Sentinels except the given ones. */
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
