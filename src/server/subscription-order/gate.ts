import type { PendingSubscriptions } from '../../dispatch/pending-subscriptions.js';
import type { ProxySession } from '../../handlers/context.js';
import type { RequestFrame } from '../../resp/request-frame.js';
import type { RequestScanner } from '../../resp/request-scanner.js';
import { lastSubscriptionIn } from './look-ahead.js';

/** Input is not searched for subscriptions when more than this is waiting. They then get a ticket when they start. */
const MAX_LOOK_AHEAD_BYTES = 128 * 1024;
const SUBSCRIPTION = /^[ps]?(un)?subscribe$/;
const HANDSHAKE = /^(auth|hello|select|client\|set(name|info))$/;
const WAITS_FOR_REPLICAS = /^wait(aof)?$/;

/** A ticket, and a position in the client's input in bytes from the start of the connection. */
interface Mark {
  readonly position: number;
  readonly ticket: number;
}

/**
 * Holds each of one client's commands back until the subscriptions that the proxy received before it are in effect, and
 * keeps the tickets of the client's own subscriptions. `PendingSubscriptions` explains the tickets. A command waits
 * only for tickets that are older than its own, so two clients never wait for each other.
 */
export class SubscriptionGate {
  /** The tickets to wait for. A command that ends after a mark's position waits for its ticket. */
  private readonly waits: Mark[] = [];
  /** The client's own tickets. Each is closed when the command at its position has finished. */
  private readonly own: Mark[] = [];
  /** The command that is held back. The frame stays valid because the scanner is not asked for another. */
  private held: RequestFrame | undefined = undefined;
  private asleep = false;

  constructor(
    private readonly pending: PendingSubscriptions,
    private readonly session: ProxySession,
    private readonly scanner: RequestScanner,
  ) {}

  get isHoldingCommand(): boolean {
    return this.held !== undefined;
  }

  /** Whether commands may be taken straight from the scanner. */
  get isIdle(): boolean {
    return this.held === undefined && this.waits.length === 0 && this.own.length === 0;
  }

  /** Makes the input that is about to be added wait for all subscriptions that are pending now. */
  waitForPending(): void {
    const ticket = this.pending.newest;
    if (ticket === 0) return;
    this.dropPassedWaits();
    if (this.waits.at(-1)?.ticket !== ticket) this.waits.push({ position: this.scanner.input.added, ticket });
  }

  /**
   * Searches the last chunk for a subscription, takes a ticket for it, and returns whether there was one.
   * Call it when the chunk's commands could not all be started.
   */
  lookAhead(chunk: Buffer): boolean {
    const { input } = this.scanner;
    if (input.size > MAX_LOOK_AHEAD_BYTES) return false;
    // A large chunk is emptied when it is joined to the input before it.
    const isJoined = chunk.length === 0;
    const end = isJoined ? input.end : chunk.length;
    const found = lastSubscriptionIn(isJoined ? input.buffer : chunk, isJoined ? input.start : 0, end);
    if (found >= 0) this.takeTicket(input.added - (end - found));
    return found >= 0;
  }

  /** Returns the next command that may start. Every earlier subscription of this client must have finished. */
  next(): RequestFrame | undefined {
    const { scanner, session } = this;
    if (this.held === undefined) {
      // A subscription inside a transaction does not finish before EXEC does.
      if (session.transaction === undefined) this.closeUpTo(scanner.input.consumed);
      this.held = scanner.next();
    }
    const frame = this.held;
    if (frame === undefined) {
      this.closeAll();
      this.dropPassedWaits();
      return undefined;
    }
    const ticket = this.awaitedTicket();
    if (ticket !== undefined && !this.startsEarly(frame)) {
      // The awaited ticket may be this client's own, if a transaction arrived in several chunks.
      while ((this.own[0]?.ticket ?? Number.POSITIVE_INFINITY) <= ticket) this.closeFirst();
      void this.sleepUntil(ticket);
      return undefined;
    }
    this.held = undefined;
    return frame;
  }

  /**
   * Runs a subscribe or unsubscribe command. The last such command under a ticket is answered only after the
   * tickets that it must wait for are closed.
   */
  async change(work: () => Promise<Buffer>): Promise<Buffer> {
    const { consumed } = this.scanner.input;
    // There is no ticket if `lookAhead` did not see the command, or `closeTicketsIfStuck` closed the ticket.
    if (this.own.length === 0) this.takeTicket(consumed);
    const { ticket } = this.own[0] as Mark;
    try {
      return await work();
    } finally {
      this.pending.progressed(ticket);
      const awaited = this.awaitedTicket();
      if (awaited !== undefined && (this.own[0]?.position ?? 0) <= consumed)
        await this.pending.whenPassed(Math.min(awaited, ticket - 1));
    }
  }

  /** Closes this client's tickets if its subscriptions are queued behind something that may take indefinitely long. */
  closeTicketsIfStuck(takesNoCommands: boolean): void {
    if (this.own.length > 0 && (takesNoCommands || this.isBlocked() || this.mayWaitForBucket()))
      this.closeAll();
  }

  /** Makes later commands of all clients wait for the subscription at this position. */
  private takeTicket(position: number): void {
    const { own, pending } = this;
    // A client whose ticket has timed out gets no new ticket, or a flood of subscriptions would slow all clients.
    const isBehind = own[0] !== undefined && !pending.isWaitedFor(own[0].ticket);
    own.push({ position, ticket: isBehind ? (own.pop() as Mark).ticket : pending.issue() });
  }

  private isBlocked(): boolean {
    const { isPaused, lastCommand } = this.session;
    if (!isPaused || lastCommand === undefined) return false;
    return lastCommand.route === 'blocking' || WAITS_FOR_REPLICAS.test(lastCommand.name);
  }

  /** Returns whether earlier commands may be waiting for a bucket that is down. A subscription itself skips it. */
  private mayWaitForBucket(): boolean {
    const { context, replies } = this.session;
    return context.router.buckets.some((bucket) => !bucket.available) && replies.awaitsSeveral;
  }

  /**
   * Returns whether a command may start without waiting, so that clients subscribe in parallel. If many
   * clients subscribed one after another, all other clients would have to wait for them.
   */
  private startsEarly(frame: RequestFrame): boolean {
    const name = this.session.context.commands.table.find(frame)?.name ?? '';
    return this.own.length > 0 && (SUBSCRIPTION.test(name) || HANDSHAKE.test(name));
  }

  /** Returns the ticket for which the command last taken from the scanner must still wait, if any. */
  private awaitedTicket(): number | undefined {
    const { waits } = this;
    const { consumed } = this.scanner.input;
    this.dropPassedWaits();
    while ((waits[1]?.position ?? consumed) < consumed) waits.shift();
    return waits[0] !== undefined && waits[0].position < consumed ? waits[0].ticket : undefined;
  }

  private dropPassedWaits(): void {
    while (this.waits[0] !== undefined && this.pending.hasPassed(this.waits[0].ticket)) this.waits.shift();
  }

  private async sleepUntil(ticket: number): Promise<void> {
    if (this.asleep) return;
    this.asleep = true;
    await this.pending.whenPassed(ticket);
    this.asleep = false;
    this.session.wake();
  }

  private closeUpTo(position: number): void {
    while (this.own[0] !== undefined && this.own[0].position <= position) this.closeFirst();
  }

  private closeAll(): void {
    while (this.own.length > 0) this.closeFirst();
  }

  private closeFirst(): void {
    this.pending.close((this.own.shift() as Mark).ticket);
  }
}
