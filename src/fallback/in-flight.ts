import type { Call, CallListener } from '../backend/call.js';
import type { Command } from '../commands/spec.js';
import type { OpenTransaction } from '../session/interfaces.js';
import type { Bucket } from '../topology/bucket.js';
import { type Footprint, overlap } from './footprint.js';
import type { Visit } from './memory.js';

const NO_VISITS: readonly Visit[] = [];

/** A command that was let through to Redis. */
export class InFlightCommand implements CallListener {
  readonly sentAt: number = Date.now();
  /** A stranded one found no master, and the fallback has yet to decide whether to take it. */
  state: 'flying' | 'stranded' | 'ran' | 'unsent' = 'flying';
  /** One for each id, if there is a memory tier. */
  visits: readonly Visit[] = NO_VISITS;
  /** A part of a command cannot be taken by the fallback on its own. */
  isPart = false;
  /** Where it was sent, if the router did not choose. */
  bucket: Bucket | undefined = undefined;
  private readonly listener: CallListener;

  constructor(
    readonly command: Command,
    readonly footprint: Footprint,
    readonly slot: Call,
    readonly db: number,
    readonly fromReplica: boolean,
    private readonly onReply: (sent: InFlightCommand) => void,
  ) {
    this.listener = slot.listener;
  }

  /** As the slot's listener, it sees the reply before the client does. */
  settled(): void {
    const { slot, listener } = this;
    slot.listener = listener;
    this.onReply(this);
    if (slot.done) listener.settled(slot);
  }
}

const isOver = ({ state }: InFlightCommand): boolean => state === 'ran' || state === 'unsent';

/** One client's commands that were let through, oldest first, from the oldest that is not over. */
export class InFlightCommands {
  private readonly list: InFlightCommand[] = [];
  private waiter: (() => void) | undefined;
  private transaction: OpenTransaction | undefined;
  private queued: Command[] = [];

  add(sent: InFlightCommand): void {
    this.list.push(sent);
  }

  end(sent: InFlightCommand, state: 'ran' | 'unsent'): void {
    sent.state = state;
    while (this.list[0] !== undefined && isOver(this.list[0])) this.list.shift();
    this.waiter?.();
  }

  get noMaster(): InFlightCommand[] {
    return this.list.filter(({ state }) => state === 'stranded');
  }

  /** Whether a command on any of these keys is not over. */
  block(footprint: Footprint): boolean {
    return this.list.some((sent) => !isOver(sent) && overlap(footprint, sent.footprint));
  }

  /** One command may wait at a time. */
  async clear(footprint: Footprint): Promise<void> {
    while (this.block(footprint)) {
      await new Promise<void>((resolve) => {
        this.waiter = resolve;
      });
    }
    this.waiter = undefined;
  }

  /** Whether a later command on its keys has reached Redis, or still may. Taking it now would swap the two. */
  isOvertaken(sent: InFlightCommand): boolean {
    return this.list
      .slice(this.list.indexOf(sent) + 1)
      .some(
        ({ state, footprint }) =>
          (state === 'flying' || state === 'ran') && overlap(sent.footprint, footprint),
      );
  }

  /** The commands queued in a transaction so far. Undefined lets the last one go. */
  queuedIn(transaction: OpenTransaction | undefined): Command[] {
    if (transaction !== this.transaction) {
      this.transaction = transaction;
      this.queued = [];
    }
    return this.queued;
  }
}
