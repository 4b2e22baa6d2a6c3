import type { PendingSubscriptions } from '../../dispatch/pending-subscriptions.js';
import type { ProxySession } from '../../handlers/context.js';
import type { RequestFrame } from '../../resp/request-frame.js';
import type { RequestScanner } from '../../resp/request-scanner.js';
import { lastSubscriptionIn } from './look-ahead.js';

/** Input is not searched when more than this is waiting. A subscription in it counts from when it starts. */
const LOOK_AHEAD_BYTES = 128 * 1024;
const SUBSCRIPTION = /^[ps]?(un)?subscribe$/;
const HANDSHAKE = /^(auth|hello|select|client\|set(name|info))$/;
const WAITS_FOR_REPLICAS = /^wait(aof)?$/;

/** A place in the client's input, counted in bytes from its start. */
interface Mark {
  readonly position: number;
  readonly ticket: number;
}

/**
 * Stands between one client's input and its commands while subscriptions are pending. It keeps each command back
 * until the subscriptions that were received before it are in effect, and holds the tickets of the client's own.
 * A command waits only for tickets that are older than its own, so two clients never wait for each other.
 */
export class SubscriptionGate {
  /** A command that ends after the position waits for the ticket. */
  private readonly waits: Mark[] = [];
  /** The ticket is closed when the command at the position is done. */
  private readonly own: Mark[] = [];
  /** The command that is kept back. It stays valid because the scanner is not asked for another. */
  private kept: RequestFrame | undefined = undefined;
  private asleep = false;

  constructor(
    private readonly pending: PendingSubscriptions,
    private readonly session: ProxySession,
    private readonly scanner: RequestScanner,
  ) {}

  get keepsCommand(): boolean {
    return this.kept !== undefined;
  }

  /** Commands may be taken straight from the scanner. */
  get isIdle(): boolean {
    return this.kept === undefined && this.waits.length === 0 && this.own.length === 0;
  }

  /** Makes the input that is about to be added wait for all that is pending now. */
  waitForPending(): void {
    const ticket = this.pending.newest;
    if (ticket === 0) return;
    this.dropPassedWaits();
    if (this.waits.at(-1)?.ticket !== ticket) this.waits.push({ position: this.scanner.input.added, ticket });
  }

  /** For the last chunk, when its commands could not all be started. Returns whether it has a subscription. */
  lookAhead(chunk: Buffer): boolean {
    const { input } = this.scanner;
    if (input.size > LOOK_AHEAD_BYTES) return false;
    // A large chunk is emptied when it is joined to the input before it.
    const isJoined = chunk.length === 0;
    const end = isJoined ? input.end : chunk.length;
    const found = lastSubscriptionIn(isJoined ? input.buffer : chunk, isJoined ? input.start : 0, end);
    if (found >= 0) this.announce(input.added - (end - found));
    return found >= 0;
  }

  /** The next command that may start. Every earlier subscription of this client must be done. */
  next(): RequestFrame | undefined {
    const { scanner, session } = this;
    if (this.kept === undefined) {
      // A subscription inside a transaction is not done before EXEC is.
      if (session.transaction === undefined) this.closeUpTo(scanner.input.taken);
      this.kept = scanner.next();
    }
    const frame = this.kept;
    if (frame === undefined) {
      this.closeAll();
      this.dropPassedWaits();
      return undefined;
    }
    const ticket = this.awaitedTicket();
    if (ticket !== undefined && !this.startsEarly(frame)) {
      // The wait may be for this client's own ticket, in a transaction that came in parts.
      while ((this.own[0]?.ticket ?? Number.POSITIVE_INFINITY) <= ticket) this.closeFirst();
      void this.sleepUntil(ticket);
      return undefined;
    }
    this.kept = undefined;
    return frame;
  }

  /** Runs a subscription command. The last of those that came together is answered after all earlier ones. */
  async change(work: () => Promise<Buffer>): Promise<Buffer> {
    const { taken } = this.scanner.input;
    // The look-ahead has not seen it, or the client was stuck then.
    if (this.own.length === 0) this.announce(taken);
    const { ticket } = this.own[0] as Mark;
    try {
      return await work();
    } finally {
      this.pending.progressed(ticket);
      const awaited = this.awaitedTicket();
      if (awaited !== undefined && (this.own[0]?.position ?? 0) <= taken)
        await this.pending.whenPassed(Math.min(awaited, ticket - 1));
    }
  }

  /** Lets the others go on if this client's subscriptions are behind something that may take any time. */
  giveWayIfStuck(takesNoCommands: boolean): void {
    if (this.own.length > 0 && (takesNoCommands || this.isBlocked() || this.mayWaitForBucket()))
      this.closeAll();
  }

  /** Makes later commands of all clients wait for the subscription at this position. */
  private announce(position: number): void {
    const { own, pending } = this;
    // A client that has outlasted one wait must catch up first, or a flood of subscriptions would slow everyone.
    const isBehind = own[0] !== undefined && !pending.isWaitedFor(own[0].ticket);
    own.push({ position, ticket: isBehind ? (own.pop() as Mark).ticket : pending.issue() });
  }

  private isBlocked(): boolean {
    const { isPaused, lastCommand } = this.session;
    if (!isPaused || lastCommand === undefined) return false;
    return lastCommand.route === 'blocking' || WAITS_FOR_REPLICAS.test(lastCommand.name);
  }

  /** A subscription passes over a bucket that is down, but the commands before it may be waiting for one. */
  private mayWaitForBucket(): boolean {
    const { context, replies } = this.session;
    return context.router.buckets.some((bucket) => !bucket.available) && replies.awaitsSeveral;
  }

  /** Clients subscribe side by side. One after another, a crowd of them would keep everyone else waiting. */
  private startsEarly(frame: RequestFrame): boolean {
    const name = this.session.context.commands.table.find(frame)?.name ?? '';
    return this.own.length > 0 && (SUBSCRIPTION.test(name) || HANDSHAKE.test(name));
  }

  /** The ticket that the command last taken from the scanner must still wait for. */
  private awaitedTicket(): number | undefined {
    const { waits } = this;
    const { taken } = this.scanner.input;
    this.dropPassedWaits();
    while ((waits[1]?.position ?? taken) < taken) waits.shift();
    return waits[0] !== undefined && waits[0].position < taken ? waits[0].ticket : undefined;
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
