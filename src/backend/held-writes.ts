import { type Call, type CallQueue, OPENS_MULTI, REPEATABLE } from './call.js';

/**
 * Whether a call may write. MULTI counts as a write, because Redis would refuse a write while queueing it,
 * and then abort the transaction.
 */
export const mayWrite = ({ flags }: Call): boolean => !(flags & REPEATABLE) || (flags & OPENS_MULTI) !== 0;

/**
 * Collects the calls that a flush must skip while the bucket holds writes: the writes, and all later calls of
 * the same clients.
 */
export class HeldWrites {
  private readonly calls: Call[] = [];
  private readonly origins = new Set<object>();

  /** Keeps the call and returns true if it must wait. Returns false if it may be sent now. */
  takes(call: Call): boolean {
    if (!mayWrite(call) && !this.origins.has(call.origin)) return false;
    this.origins.add(call.origin);
    this.calls.push(call);
    return true;
  }

  /** Puts the held calls back at the front of the queue. */
  returnTo(queue: CallQueue): void {
    for (const call of this.calls.concat(queue.takeAll())) queue.push(call);
  }
}
