/** Compares what several Sentinels say of one master, using only their epochs. */

import { type Address, sameAddress } from '../common/address.js';

/** A statement that a node is the master, with the configuration epoch of that statement. */
export interface Claim {
  readonly address: Address;
  readonly epoch: number;
}

export const sameClaim = (a: Claim, b: Claim): boolean =>
  a.epoch === b.epoch && sameAddress(a.address, b.address);

/** What one Sentinel says of one master. */
export type Opinion = Claim | 'unknown name' | 'unreachable';

/**
 * Chooses the master by epoch, given the current choice and the opinion of every Sentinel in the group.
 * Returns undefined if the master does not exist or no Sentinel has named it yet.
 */
export function decideMaster(current: Claim | undefined, opinions: readonly Opinion[]): Claim | undefined {
  const claims = opinions.filter((opinion) => typeof opinion === 'object');
  if (claims.length === 0) return isUnmonitored(opinions) ? undefined : current;

  const newest = claims.reduce((best, claim) => (claim.epoch > best.epoch ? claim : best));
  if (current === undefined || newest.epoch > current.epoch) return newest;

  // An older epoch is accepted only if all Sentinels agree. It usually comes from a stale Sentinel, but a
  // master that is removed and monitored again restarts at epoch 0.
  const unanimous = claims.length === opinions.length && claims.every((claim) => sameClaim(claim, newest));
  return unanimous ? newest : current;
}

/** Whether a majority of the Sentinels answer, and none of them knows the name. */
export function isUnmonitored(opinions: readonly Opinion[]): boolean {
  const denials = opinions.filter((opinion) => opinion === 'unknown name').length;
  return 2 * denials > opinions.length && opinions.every((opinion) => typeof opinion === 'string');
}
