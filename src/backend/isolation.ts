import { ALONE, APART, type Call } from './call.js';
import type { Connection } from './connection.js';

/**
 * Redis closes a connection that passes `proto-max-bulk-len` or `client-query-buffer-limit`. Neither can be set below
 * 1 MB. The margin is for what Redis reads along with the command.
 */
const MAX_SAFE_REQUEST_BYTES = 1024 * 1024 - 32 * 1024;
/** How long a client's commands are kept apart after they have broken a connection. */
const QUARANTINE_MS = 60_000;

/** What a call in flight belongs to when no other may join it. */
const CLOSED_GROUP = {};

/**
 * Keeps a call that may make Redis close the connection from being in flight along with other clients' calls, whose
 * outcome would then be unknown. All the calls in flight belong to one group, and a call of another waits for their
 * replies. Nearly all calls are in the common group.
 */
export class Isolation {
  /** Undefined for the common group. Otherwise one call, or the origin of one client's calls. */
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

  /** Admits nothing until the calls in flight have their replies. */
  shut(): void {
    this.group = CLOSED_GROUP;
  }

  /** Call it when nothing is in flight any more. */
  reset(): void {
    this.group = undefined;
  }

  /**
   * The connection broke under these calls while the server stayed up, perhaps because one reply passed an output
   * limit. Each client's calls are sent again apart, and a client whose calls then break it again stays apart.
   */
  broke(calls: readonly Call[]): void {
    const [first] = calls;
    if (first !== undefined && first.flags & APART && calls.every(({ origin }) => origin === first.origin)) {
      this.quarantined = (this.quarantined ?? new WeakSet()).add(first.origin);
      this.quarantineEnd = performance.now() + QUARANTINE_MS;
    }
    for (const call of calls) call.flags |= APART;
  }

  private groupOf(call: Call): object | undefined {
    if (call.flags & ALONE || call.size > MAX_SAFE_REQUEST_BYTES) return call;
    if (call.flags & APART) return call.origin;
    if (this.quarantined === undefined) return undefined;
    if (performance.now() > this.quarantineEnd) this.quarantined = undefined;
    return this.quarantined?.has(call.origin) ? call.origin : undefined;
  }
}
