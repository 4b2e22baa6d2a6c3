import { EMPTY } from '../common/bytes.js';
import { quote } from '../common/quote.js';
import { BLOCKING, Call, type CallQueue, ENDS_ON_ERROR } from './call.js';
import { type Connection, PRELUDE } from './connection.js';
import type { Upstream } from './upstream.js';

const MIN_STEP_MS = 5;
const MAX_STEP_MS = 100;

/** The members of `BackendClient` that `ReplyTimeout` uses. */
export interface TimeoutTarget {
  readonly upstream: Upstream;
  readonly waiting: CallQueue;
  readonly idle: boolean;
  /** The connection on which the calls are in flight. */
  readonly readyConnection: Connection | undefined;
  /** Called when calls in flight have timed out. Their replies may still arrive. */
  timedOut(): void;
}

/** Returns a call that replaces a timed-out call in flight and absorbs its late reply. It is never resent. */
function placeholderFor(call: Call): Call {
  const placeholder = new Call(EMPTY, 0, 0, call.flags & ENDS_ON_ERROR, { settled: () => {} });
  placeholder.expected = call.expected;
  placeholder.beforeWrite = () => placeholder.settle();
  return placeholder;
}

/**
 * Enforces `backend-timeout`. One timer visits the backend clients that have calls, and adds its interval to
 * the waiting time of each call that it has seen before. A call therefore needs no timer of its own, and a
 * stall of this process counts as only one step.
 */
export class ReplyTimeout {
  private readonly stepMs: number;
  /** The watched backend clients, each with the bytes that its connection had read at the last step. */
  private readonly backends = new Map<TimeoutTarget, number>();
  private readonly waitedMs = new WeakMap<Call, number>();
  private timer: NodeJS.Timeout | undefined;

  constructor(private readonly limitMs: number) {
    this.stepMs = Math.min(Math.max(Math.floor(limitMs / 10), MIN_STEP_MS), MAX_STEP_MS);
  }

  /** Watches a backend client until it is idle. Must be called whenever the backend client gets a call. */
  watch(backend: TimeoutTarget): void {
    if (!this.backends.has(backend)) this.backends.set(backend, 0);
    // The step waits for `setImmediate`, because timers run before sockets are read and replies may have arrived.
    this.timer ??= setInterval(() => setImmediate(() => this.step()), this.stepMs).unref();
  }

  private step(): void {
    if (this.backends.size === 0) {
      clearInterval(this.timer);
      this.timer = undefined;
    }
    for (const [backend, lastRead] of this.backends) {
      if (backend.idle) {
        this.backends.delete(backend);
        continue;
      }
      const { readyConnection } = backend;
      this.backends.set(backend, readyConnection?.socket.bytesRead ?? 0);
      const replyIsArriving =
        readyConnection?.midReply === true && readyConnection.socket.bytesRead !== lastRead;
      if (!replyIsArriving) this.expire(backend);
    }
  }

  private expire(backend: TimeoutTarget): void {
    const { upstream, readyConnection } = backend;
    // Calls that wait for a master, or for its replicas, are limited by `failover-wait` instead.
    const awaitsReply = upstream.silent || (upstream.available && !upstream.holdsWrites);
    const written =
      readyConnection === undefined ? [] : this.takeExpired(readyConnection.inFlight, placeholderFor);
    const unsent = awaitsReply ? this.takeExpired(backend.waiting) : [];
    if (written.length + unsent.length === 0) return;

    const problem = `ERR timed out: bucket ${quote(upstream.name)} did not answer within backend-timeout (${this.limitMs} ms)`;
    if (written.length > 0) backend.timedOut();
    for (const call of written) call.fail('unknown', `${problem}; the outcome of the command is unknown`);
    for (const call of unsent) call.fail('unsent', `${problem}; the command had no effect`);
  }

  /** Counts one step for each call, and removes and returns the calls that have timed out. */
  private takeExpired(queue: CallQueue, replace?: (call: Call) => Call): Call[] {
    const expired = new Set([...queue].filter((call) => this.countStep(call)));
    if (expired.size === 0) return [];
    for (const call of queue.takeAll()) {
      const kept = expired.has(call) ? replace?.(call) : call;
      if (kept !== undefined) queue.push(kept);
    }
    return [...expired];
  }

  /** Adds one step to a call's waiting time, and returns whether the call has timed out. */
  private countStep(call: Call): boolean {
    if (call.flags & BLOCKING || call.listener === PRELUDE || call.size === 0) return false;
    const waitedMs = (this.waitedMs.get(call) ?? -this.stepMs) + this.stepMs;
    // Reset the time, so that a read that timed out at a replica gets the full timeout again at the master.
    if (waitedMs >= this.limitMs) return this.waitedMs.delete(call);
    this.waitedMs.set(call, waitedMs);
    return false;
  }
}
