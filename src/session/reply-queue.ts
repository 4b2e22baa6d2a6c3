import { Call, type CallListener, OWNS_REQUEST } from '../backend/call.js';
import { EMPTY } from '../common/bytes.js';
import { writeBuffer } from '../io/write-buffer.js';
import { ERROR } from '../resp/bytes.js';
import type { LargeArgumentChunks } from '../resp/large-argument-chunks.js';

export interface ReplyQueueOwner {
  /** Called when there are replies to write. */
  wake(): void;
  /** Called when Redis no longer accepts the client's credentials. */
  onLoginRefused(): void;
  /** Called when a command has been answered with an error. */
  onErrorReply(call: Call): void;
}

/**
 * Keeps one client's replies in the order of its commands, although buckets answer in any order. Each command
 * has a slot here: a `Call` that holds the request, and later the reply.
 */
export class ReplyQueue implements CallListener {
  length = 0;
  /** The total size of the queued requests and of the replies that have arrived for them. */
  bytes = 0;
  /** The size of the requests and replies that the last `takeReady` removed. */
  takenBytes = 0;
  tail: Call | undefined = undefined;

  private head: Call | undefined = undefined;
  /** The last push that is still queued. */
  private lastPush: Call | undefined = undefined;
  private waiter: { readonly slot: Call; readonly resolve: () => void } | undefined = undefined;

  constructor(private readonly owner: ReplyQueueOwner) {}

  /** Adds a slot at the end of the queue. The caller either sends the slot to a backend or answers it directly. */
  reserve(
    request: Buffer,
    start: number,
    end: number,
    flags: number,
    largeChunks?: LargeArgumentChunks,
  ): Call {
    const call = new Call(request, start, end, flags, this);
    call.largeChunks = largeChunks;
    if (this.tail === undefined) this.head = call;
    else this.tail.nextReply = call;
    this.tail = call;
    this.length++;
    call.countedBytes = call.size;
    this.bytes += call.countedBytes;
    return call;
  }

  /**
   * Queues a push, such as a pub/sub message. The push follows every reply that Redis has begun to give, so that an
   * invalidation never overtakes the value that it invalidates. It does not wait behind a blocked command.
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
    call.countedBytes += size;
    this.bytes += size;
    if (call.replyType === ERROR) this.owner.onErrorReply(call);
    if (call.failure === 'denied') this.owner.onLoginRefused();
    if (this.head?.done || call.earlierPieces !== undefined) this.owner.wake();
  }

  /** Whether some replies are ready, and the first missing reply is for a command in the same input buffer. */
  get isMidPipeline(): boolean {
    const { head } = this;
    let call = head;
    while (call?.done) call = call.nextReply;
    return call !== undefined && call !== head && call.request === head?.request;
  }

  /** Whether more than one command is waiting for its reply. */
  get awaitsSeveral(): boolean {
    let call = this.head;
    while (call?.done) call = call.nextReply;
    if (call !== undefined) call = call.nextReply;
    while (call?.done) call = call.nextReply;
    return call !== undefined;
  }

  /**
   * Waits until every earlier command has been answered, or returns undefined if `slot` is first already.
   * Only one slot may wait at a time.
   */
  whenFirst(slot: Call): Promise<void> | undefined {
    if (slot === this.head) return undefined;
    return new Promise((resolve) => {
      this.waiter = { slot, resolve };
    });
  }

  /**
   * Removes the finished slots from the head of the queue, and returns their number. If `wanted`, their
   * replies are added to the write buffer.
   */
  takeReady(wanted: boolean): number {
    let count = 0;
    let bytes = 0;
    let call = this.head;
    while (call?.done) {
      if (call.flags & OWNS_REQUEST || call.largeChunks !== undefined) call.releaseRequest();
      if (wanted && !call.muted) {
        if (call.earlierPieces !== undefined) {
          for (const piece of call.earlierPieces) writeBuffer.addOwned(piece);
          call.earlierPieces = undefined;
        }
        if (writeBuffer.add(call.reply, call.replyStart, call.replyEnd)) call.releaseReply();
      }
      if (call === this.lastPush) this.lastPush = undefined;
      bytes += call.countedBytes;
      count++;
      // Unlink the call: once in V8's old generation, it would keep all later calls alive.
      const taken: Call = call;
      call = taken.nextReply;
      taken.nextReply = undefined;
    }
    this.head = call;
    if (call === undefined) this.tail = undefined;
    this.length -= count;
    this.bytes -= bytes;
    this.takenBytes = bytes;

    if (this.waiter !== undefined && (this.waiter.slot === call || this.waiter.slot.done)) {
      this.waiter.resolve();
      this.waiter = undefined;
    }
    return count;
  }
}
