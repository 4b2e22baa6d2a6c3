import { type Call, type CallQueue, OPENS_MULTI, REPEATABLE } from './call.js';

/** Redis refuses a write as it is queued, which would spoil the transaction, so MULTI counts as one. */
export const mayWrite = ({ flags }: Call): boolean => !(flags & REPEATABLE) || (flags & OPENS_MULTI) !== 0;

/** The calls that one pass over a queue leaves for later: the writes, and whatever the same clients sent after them. */
export class HeldWrites {
  private readonly calls: Call[] = [];
  private readonly origins = new Set<object>();

  /** Returns false for a call that may go now. */
  takes(call: Call): boolean {
    if (!mayWrite(call) && !this.origins.has(call.origin)) return false;
    this.origins.add(call.origin);
    this.calls.push(call);
    return true;
  }

  /** Puts them back at the front. */
  returnTo(queue: CallQueue): void {
    for (const call of this.calls.concat(queue.takeAll())) queue.push(call);
  }
}
