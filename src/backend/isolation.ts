import { ALONE, type Call, ISOLATED } from './call.js';
import type { Connection } from './connection.js';

/**
 * Redis accepts a request of this size under any configuration. It closes a connection that exceeds
 * `proto-max-bulk-len` or `client-query-buffer-limit`, and neither can be set below 1 MB. The margin is for
 * the bytes that Redis reads along with the command.
 */
const MAX_SAFE_REQUEST_BYTES = 1024 * 1024 - 32 * 1024;
/** How long a client's calls stay isolated after they have broken a connection. */
const QUARANTINE_MS = 60_000;

/** A group that no call belongs to. While it is current, no new call is written. */
const CLOSED_GROUP = {};

/**
 * Keeps a call that may make Redis close the connection from being in flight with other clients' calls, whose
 * outcome would then be unknown. The calls in flight all belong to one group, and a call of another group
 * waits for their replies. Nearly all calls are in the common group.
 */
export class Isolation {
  /** The group of the calls in flight: undefined for the common group, or else one call or one client's origin. */
  group: object | undefined = undefined;
  private quarantined: WeakSet<object> | undefined = undefined;
  private quarantineEnd = 0;

  /** Whether the call may be written now. */
  admits(call: Call, connection: Connection): boolean {
    const group = this.groupOf(call);
    if (group === this.group) return true;
    if (connection.firstCall !== undefined) {
      this.group ??= CLOSED_GROUP;
      return false;
    }
    this.group = group;
    return true;
  }

  /** Admits no call until the calls in flight have their replies. */
  blockNewCalls(): void {
    this.group = CLOSED_GROUP;
  }

  /** Returns to the common group. Must be called when no call is in flight any more. */
  reset(): void {
    this.group = undefined;
  }

  /**
   * Records that the connection broke with these calls in flight while the server stayed up, perhaps because
   * a reply exceeded an output buffer limit. Each client's calls are then resent in isolation. A client whose
   * isolated calls break the connection again is quarantined.
   */
  connectionBroke(calls: readonly Call[]): void {
    const [first] = calls;
    if (
      first !== undefined &&
      first.flags & ISOLATED &&
      calls.every(({ origin }) => origin === first.origin)
    ) {
      this.quarantined = (this.quarantined ?? new WeakSet()).add(first.origin);
      this.quarantineEnd = performance.now() + QUARANTINE_MS;
    }
    for (const call of calls) call.flags |= ISOLATED;
  }

  private groupOf(call: Call): object | undefined {
    if (call.flags & ALONE || call.size > MAX_SAFE_REQUEST_BYTES) return call;
    if (call.flags & ISOLATED) return call.origin;
    if (this.quarantined === undefined) return undefined;
    if (performance.now() > this.quarantineEnd) this.quarantined = undefined;
    return this.quarantined?.has(call.origin) ? call.origin : undefined;
  }
}
