import { EMPTY } from '../common/bytes.js';
import { quote } from '../common/quote.js';
import { BLOCKING, Call, type CallQueue, ENDS_ON_ERROR } from './call.js';
import { type Connection, PRELUDE } from './connection.js';
import type { Upstream } from './upstream.js';

const MIN_STEP_MS = 5;
const MAX_STEP_MS = 100;

/** The part of a channel that the timeout works on. */
export interface Timed {
  readonly upstream: Upstream;
  readonly waiting: CallQueue;
  readonly idle: boolean;
  /** The connection that has its calls in flight. */
  readonly current: Connection | undefined;
  /** Some calls in flight have timed out. Their replies may still come. */
  overdue(): void;
}

/** Takes the place of a call in flight, to be given its late reply. It is never sent again. */
function placeholderFor(call: Call): Call {
  const placeholder = new Call(EMPTY, 0, 0, call.flags & ENDS_ON_ERROR, { settled: () => {} });
  placeholder.expected = call.expected;
  placeholder.beforeWrite = () => placeholder.settle();
  return placeholder;
}

/**
 * `backend-timeout`. One timer steps through the channels that have calls, and adds its interval to each call that it
 * finds again. So a call has no timer, and a stall of this process counts as one step.
 */
export class ReplyTimeout {
  private readonly stepMs: number;
  /** With the bytes that each one's connection had read at the last step. */
  private readonly backends = new Map<Timed, number>();
  private readonly waitedMs = new WeakMap<Call, number>();
  private timer: NodeJS.Timeout | undefined;

  constructor(private readonly limitMs: number) {
    this.stepMs = Math.min(Math.max(Math.floor(limitMs / 10), MIN_STEP_MS), MAX_STEP_MS);
  }

  /** Call it when the channel has been given calls. */
  watch(backend: Timed): void {
    if (!this.backends.has(backend)) this.backends.set(backend, 0);
    // Timers run before sockets are read, and the replies may be there already.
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
      const { current } = backend;
      this.backends.set(backend, current?.socket.bytesRead ?? 0);
      const replyIsArriving = current?.midReply === true && current.socket.bytesRead !== lastRead;
      if (!replyIsArriving) this.expire(backend);
    }
  }

  private expire(backend: Timed): void {
    const { upstream, current } = backend;
    // The wait for a master, or for its replicas, is bounded by failover-wait.
    const awaitsReply = upstream.silent || (upstream.available && !upstream.holdsWrites);
    const written = current === undefined ? [] : this.takeExpired(current.inFlight, placeholderFor);
    const unsent = awaitsReply ? this.takeExpired(backend.waiting) : [];
    if (written.length + unsent.length === 0) return;

    const problem = `ERR timed out: bucket ${quote(upstream.name)} did not answer within backend-timeout (${this.limitMs} ms)`;
    if (written.length > 0) backend.overdue();
    for (const call of written) call.fail('unknown', `${problem}; the outcome of the command is unknown`);
    for (const call of unsent) call.fail('unsent', `${problem}; the command had no effect`);
  }

  /** Counts one step for each call, and takes those out of the queue whose time is up. */
  private takeExpired(queue: CallQueue, replace?: (call: Call) => Call): Call[] {
    const expired = new Set([...queue].filter((call) => this.countStep(call)));
    if (expired.size === 0) return [];
    for (const call of queue.takeAll()) {
      const kept = expired.has(call) ? replace?.(call) : call;
      if (kept !== undefined) queue.push(kept);
    }
    return [...expired];
  }

  private countStep(call: Call): boolean {
    if (call.flags & BLOCKING || call.listener === PRELUDE || call.size === 0) return false;
    const waitedMs = (this.waitedMs.get(call) ?? -this.stepMs) + this.stepMs;
    // A read that timed out at a replica goes on to the master, with the whole time again.
    if (waitedMs >= this.limitMs) return this.waitedMs.delete(call);
    this.waitedMs.set(call, waitedMs);
    return false;
  }
}
