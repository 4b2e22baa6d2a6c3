import { performance } from 'node:perf_hooks';

/** Time without progress is counted in ticks, so that a pause of this process is not blamed on a bucket. */
const TICK_MS = 25;
const STALLED_TICKS = 8;
/** No command waits longer than this, even for subscriptions that make progress. */
const MAX_WAIT_MS = 500;

interface Waiter {
  readonly ticket: number;
  readonly resume: () => void;
}

/**
 * Tracks the subscribe and unsubscribe commands that this proxy has received and that are not in effect yet.
 *
 * Redis runs commands in the order in which it reads them, and some clients rely on that: they send SUBSCRIBE
 * on one connection and, without waiting, use another to start the work that will publish. In the proxy a
 * subscription takes round trips. It therefore gets a numbered ticket on arrival, and commands that arrive
 * later wait until the ticket is closed.
 */
export class PendingSubscriptions {
  /** The newest ticket, or 0 when no ticket is waited for. The fast path reads only this field. */
  newest = 0;

  private issued = 0;
  /** The time of issue of each ticket that is waited for, oldest first. */
  private readonly open = new Map<number, number>();
  /** Tickets that made no progress and are still not closed. */
  private readonly stalled = new Set<number>();
  private waiters: Waiter[] = [];
  private idleTicks = 0;
  private timer: NodeJS.Timeout | undefined = undefined;

  /**
   * Returns a new ticket. While a ticket is stalled, new tickets are not waited for: they would stall on the
   * same bucket.
   */
  issue(): number {
    const ticket = ++this.issued;
    if (this.stalled.size > 0) return ticket;
    this.open.set(ticket, performance.now());
    this.newest = ticket;
    this.timer ??= setInterval(() => this.tick(), TICK_MS).unref();
    return ticket;
  }

  isWaitedFor(ticket: number): boolean {
    return this.open.has(ticket);
  }

  /** Records that one of the ticket's commands has finished. */
  progressed(ticket: number): void {
    if (ticket === this.oldest) this.idleTicks = 0;
  }

  close(ticket: number): void {
    this.stalled.delete(ticket);
    const wasOldest = ticket === this.oldest;
    this.open.delete(ticket);
    if (wasOldest) this.advance();
  }

  /** Returns whether this ticket and all earlier tickets are no longer waited for. */
  hasPassed(ticket: number): boolean {
    return ticket < this.oldest;
  }

  whenPassed(ticket: number): Promise<void> {
    return new Promise((resume) => {
      if (this.hasPassed(ticket)) resume();
      else this.waiters.push({ ticket, resume });
    });
  }

  private get oldest(): number {
    return this.open.keys().next().value ?? Number.POSITIVE_INFINITY;
  }

  private tick(): void {
    const { oldest } = this;
    if (++this.idleTicks >= STALLED_TICKS) {
      this.stalled.add(oldest);
      this.open.clear();
    }
    const overdue = performance.now() - MAX_WAIT_MS;
    for (const [ticket, issuedAt] of this.open) {
      if (issuedAt > overdue) break;
      this.open.delete(ticket);
    }
    if (this.oldest !== oldest) this.advance();
  }

  private advance(): void {
    const { oldest, waiters } = this;
    this.idleTicks = 0;
    if (this.open.size === 0) {
      this.newest = 0;
      clearInterval(this.timer);
      this.timer = undefined;
    }
    this.waiters = waiters.filter(({ ticket }) => ticket >= oldest);
    for (const { ticket, resume } of waiters) if (ticket < oldest) resume();
  }
}
