import { Call, type CallListener, OWNS_REQUEST } from '../backend/call.js';
import { EMPTY } from '../common/bytes.js';
import { writeBuffer } from '../io/write-buffer.js';
import { ERROR } from '../resp/bytes.js';
import type { LargeArgumentChunks } from '../resp/large-argument-chunks.js';

export interface ReplyQueueOwner {
  /** There are replies to write. */
  wake(): void;
  /** Redis no longer accepts the client's credentials. */
  denied(): void;
  /** A command has been answered with an error. */
  failed(call: Call): void;
}

/** The places for one client's replies, in the order of its commands. */
export class ReplyQueue implements CallListener {
  length = 0;
  /** The size of the commands here and of the replies that have come for them. */
  bytes = 0;
  /** The size of what the last `drain` took. */
  drainedBytes = 0;
  tail: Call | undefined = undefined;

  private head: Call | undefined = undefined;
  /** The last push that is still queued. */
  private lastPush: Call | undefined = undefined;
  private waiter: { readonly slot: Call; readonly resolve: () => void } | undefined = undefined;

  constructor(private readonly owner: ReplyQueueOwner) {}

  /** Adds a place at the end. The call can be sent to a backend as it is, or answered directly. */
  open(request: Buffer, start: number, end: number, flags: number, largeChunks?: LargeArgumentChunks): Call {
    const call = new Call(request, start, end, flags, this);
    call.largeChunks = largeChunks;
    if (this.tail === undefined) this.head = call;
    else this.tail.nextReply = call;
    this.tail = call;
    this.length++;
    call.weight = call.size;
    this.bytes += call.weight;
    return call;
  }

  /**
   * Adds something that the client did not ask for. It follows every reply that Redis has begun to give, so that
   * an invalidation never overtakes the value that it is about, but does not wait behind a blocked command.
   */
  push(frame: Buffer): void {
    let after = this.lastPush;
    for (let call = after ?? this.head; call !== undefined; call = call.nextReply) {
      if (call.done || call.begun) after = call;
    }
    const push = new Call(EMPTY, 0, 0, 0, this);
    push.nextReply = after === undefined ? this.head : after.nextReply;
    if (after === undefined) this.head = push;
    else after.nextReply = push;
    if (push.nextReply === undefined) this.tail = push;
    this.lastPush = push;
    this.length++;
    push.answer(frame);
  }

  settled(call: Call): void {
    let size = call.replyEnd - call.replyStart;
    if (call.earlierPieces !== undefined) for (const piece of call.earlierPieces) size += piece.length;
    call.weight += size;
    this.bytes += size;
    if (call.replyType === ERROR) this.owner.failed(call);
    if (call.failure === 'denied') this.owner.denied();
    if (this.head?.done || call.earlierPieces !== undefined) this.owner.wake();
  }

  /** Some replies are ready, but the next one is not, and its command came in the same packet as theirs. */
  get isMidPipeline(): boolean {
    const { head } = this;
    let call = head;
    while (call?.done) call = call.nextReply;
    return call !== undefined && call !== head && call.request === head?.request;
  }

  /** More than one command is waiting for its reply. */
  get awaitsSeveral(): boolean {
    let call = this.head;
    while (call?.done) call = call.nextReply;
    if (call !== undefined) call = call.nextReply;
    while (call?.done) call = call.nextReply;
    return call !== undefined;
  }

  /** Resolves when every earlier command has been answered. One slot may wait at a time. */
  whenFirst(slot: Call): Promise<void> | undefined {
    if (slot === this.head) return undefined;
    return new Promise((resolve) => {
      this.waiter = { slot, resolve };
    });
  }

  /** Takes the replies whose turn has come and, if `wanted`, hands them to the gatherer. Returns how many. */
  drain(wanted: boolean): number {
    let count = 0;
    let bytes = 0;
    let call = this.head;
    while (call?.done) {
      if (call.flags & OWNS_REQUEST || call.largeChunks !== undefined) call.releaseRequest();
      if (wanted && !call.muted) {
        if (call.earlierPieces !== undefined) {
          for (const piece of call.earlierPieces) writeBuffer.addLast(piece);
          call.earlierPieces = undefined;
        }
        if (writeBuffer.add(call.reply, call.replyStart, call.replyEnd)) call.releaseReply();
      }
      if (call === this.lastPush) this.lastPush = undefined;
      bytes += call.weight;
      count++;
      // A call that has outlived a collection would otherwise keep all the later ones alive.
      const taken: Call = call;
      call = taken.nextReply;
      taken.nextReply = undefined;
    }
    this.head = call;
    if (call === undefined) this.tail = undefined;
    this.length -= count;
    this.bytes -= bytes;
    this.drainedBytes = bytes;

    if (this.waiter !== undefined && (this.waiter.slot === call || this.waiter.slot.done)) {
      this.waiter.resolve();
      this.waiter = undefined;
    }
    return count;
  }
}
