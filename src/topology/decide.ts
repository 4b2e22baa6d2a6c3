import { type Address, sameAddress } from '../common/address.js';

export interface Claim {
  readonly address: Address;
  readonly epoch: number;
}

export const sameClaim = (a: Claim, b: Claim): boolean =>
  a.epoch === b.epoch && sameAddress(a.address, b.address);

/** What one Sentinel says of one master. */
export type Opinion = Claim | 'unknown name' | 'unreachable';

/**
 * Which node is master by epochs alone, from the choice so far and the opinion of every Sentinel of its group.
 * Undefined means that there is no such master, or that none has been heard of yet.
 */
export function decideMaster(current: Claim | undefined, opinions: readonly Opinion[]): Claim | undefined {
  const claims = opinions.filter((opinion) => typeof opinion === 'object');
  if (claims.length === 0) return isDisowned(opinions) ? undefined : current;

  const newest = claims.reduce((best, claim) => (claim.epoch > best.epoch ? claim : best));
  if (current === undefined || newest.epoch > current.epoch) return newest;

  // An older epoch is normally a stale Sentinel. But a master that is removed and monitored anew starts again
  // from epoch 0, and then every Sentinel says the same.
  const unanimous = claims.length === opinions.length && claims.every((claim) => sameClaim(claim, newest));
  return unanimous ? newest : current;
}

/** No Sentinel that answers knows the name, and most of them answer. */
export function isDisowned(opinions: readonly Opinion[]): boolean {
  const denials = opinions.filter((opinion) => opinion === 'unknown name').length;
  return 2 * denials > opinions.length && opinions.every((opinion) => typeof opinion === 'string');
}
