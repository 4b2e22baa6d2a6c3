import type { Call, CallListener } from '../backend/call.js';
import type { Command } from '../commands/spec.js';
import type { OpenTransaction } from '../session/interfaces.js';
import type { Bucket } from '../topology/bucket.js';
import type { KeyAccess } from './memory-cache.js';
import { overlap, type TouchedKeys } from './touched-keys.js';

const NO_ACCESSES: readonly KeyAccess[] = [];

/** A command that was let through to Redis. */
export class InFlightCommand implements CallListener {
  readonly sentAt: number = Date.now();
  /** 'noMaster' means that the command found no master, and the fallback has yet to decide whether to take it. */
  state: 'pending' | 'noMaster' | 'ran' | 'unsent' = 'pending';
  /** One access for each id, if the memory cache is on. */
  accesses: readonly KeyAccess[] = NO_ACCESSES;
  /** Whether this is one part of a split command. The fallback cannot take over a part on its own. */
  isPart = false;
  /** The bucket that the command was sent to, if the router did not choose it. */
  bucket: Bucket | undefined = undefined;
  private readonly listener: CallListener;

  constructor(
    readonly command: Command,
    readonly touched: TouchedKeys,
    readonly slot: Call,
    readonly db: number,
    readonly fromReplica: boolean,
    private readonly onReply: (sent: InFlightCommand) => void,
  ) {
    this.listener = slot.listener;
  }

  /** Sees the reply before the client does, since this object replaces the reply slot's listener. */
  settled(): void {
    const { slot, listener } = this;
    slot.listener = listener;
    this.onReply(this);
    if (slot.done) listener.settled(slot);
  }
}

const isFinished = ({ state }: InFlightCommand): boolean => state === 'ran' || state === 'unsent';

/** Lists one client's commands that were sent to Redis, in order, starting at the oldest unfinished command. */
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
    while (this.list[0] !== undefined && isFinished(this.list[0])) this.list.shift();
    this.waiter?.();
  }

  get noMaster(): InFlightCommand[] {
    return this.list.filter(({ state }) => state === 'noMaster');
  }

  /** Whether an unfinished command touches any of these keys. */
  overlaps(touched: TouchedKeys): boolean {
    return this.list.some((sent) => !isFinished(sent) && overlap(touched, sent.touched));
  }

  /** Waits until no unfinished command touches these keys. Only one caller may wait at a time. */
  async waitForKeys(touched: TouchedKeys): Promise<void> {
    while (this.overlaps(touched)) {
      await new Promise<void>((resolve) => {
        this.waiter = resolve;
      });
    }
    this.waiter = undefined;
  }

  /**
   * Whether a later command on the same keys has reached Redis, or still may. Running `sent` now would reorder them.
   */
  isOvertaken(sent: InFlightCommand): boolean {
    return this.list
      .slice(this.list.indexOf(sent) + 1)
      .some(
        ({ state, touched }) => (state === 'pending' || state === 'ran') && overlap(sent.touched, touched),
      );
  }

  /** Returns the commands queued in a transaction so far. Passing undefined releases the previous transaction. */
  queuedIn(transaction: OpenTransaction | undefined): Command[] {
    if (transaction !== this.transaction) {
      this.transaction = transaction;
      this.queued = [];
    }
    return this.queued;
  }
}
