import { EMPTY } from '../common/bytes.js';
import { release } from '../io/large-buffers.js';
import type { Slab } from '../io/read-buffers.js';
import { BULK, ERROR, LF, ZERO } from '../resp/bytes.js';
import { error } from '../resp/encode.js';
import type { LargeArgumentChunks } from '../resp/large-argument-chunks.js';

/** Running it twice does no harm. */
export const REPEATABLE = 1;
/** It may wait in Redis for as long as it likes, and goes on waiting at a new master. */
export const BLOCKING = 2;
/** Its first argument is the only key that it touches. */
export const ONE_KEY = 4;
/** An error is the whole answer, even when several replies were expected. */
export const ENDS_ON_ERROR = 8;

/** It has several keys, which a cluster may refuse to serve together for a while. */
export const SEVERAL_KEYS = 16;
/** A replica could answer it. */
export const REPLICA_READ = 32;
/** Its request is a large buffer that nothing else refers to. */
export const OWNS_REQUEST = 64;

/** It leaves its connection inside MULTI, where a heartbeat would become part of the transaction. */
export const OPENS_MULTI = 1 << 16;
export const ENDS_MULTI = 1 << 17;
/** An error in reply to it must not repeat its arguments. */
export const MAY_HAVE_PASSWORD = 1 << 18;
/** Nothing else may be in flight with it, and pushes that come with its reply are part of that. */
export const ALONE = 1 << 19;
/** Only calls of the same origin may be in flight with it. */
export const APART = 1 << 20;
export const HEARTBEAT = 1 << 21;

/** Compares bytes, so that no string is made. `name` is in lower case, and has fewer than ten letters. */
function isCommand(request: Buffer, nameAt: number, name: string): boolean {
  if (request[nameAt - 3] !== ZERO + name.length || request[nameAt - 4] !== BULK) return false;
  for (let i = 0; i < name.length; i++)
    if (((request[nameAt + i] as number) | 0x20) !== name.charCodeAt(i)) return false;
  return true;
}

/** The flags that follow from which commands these are. */
function flagsFor(requests: readonly Buffer[]): number {
  let flags = 0;
  for (const request of requests) {
    let at = 0;
    while (at < request.length && request[at] !== LF) at++;
    at += '\n$5\r\n'.length;
    if (isCommand(request, at, 'multi')) flags |= OPENS_MULTI;
    else if (isCommand(request, at, 'exec') || isCommand(request, at, 'discard'))
      flags = (flags & ~OPENS_MULTI) | ENDS_MULTI;
    else if (isCommand(request, at, 'hello') || isCommand(request, at, 'auth')) flags |= MAY_HAVE_PASSWORD;
    else if (isCommand(request, at, 'debug') && requests.length === 1) flags |= ALONE;
  }
  return flags;
}

/** Why Redis did not answer a call. */
export type Failure =
  /** It certainly did not run. */
  | 'unsent'
  /** It may have run. */
  | 'unknown'
  /** It did not run, because Redis does not accept the credentials. */
  | 'denied';

/** The connection that a call is about to be written to. */
export interface ConnectionHandle {
  /** Redis's CLIENT ID for it. */
  readonly id: string;
  /** Writes a command before the call, and drops its reply or gives it to `onReply`. */
  addPrelude(request: Buffer, onReply?: (reply: Buffer) => void): void;
  /** Closes the sending side, as a client that leaves does. */
  hangUp(): void;
}

export interface CallListener {
  settled(call: Call): void;
}

/** Looks after a call while it is at a backend, and may send it elsewhere. */
export interface CallInterceptor {
  /** Asked before each write. True takes the call back unwritten. */
  withdraws(call: Call): boolean;
  /** Asked when the call has its reply or has failed. True keeps it from being settled. */
  intercepts(call: Call): boolean;
}

/** One or more commands on their way to a backend, and the place for the reply. */
export class Call {
  /** The next call in the backend's queue. */
  next: Call | undefined = undefined;
  /** The next call in the client's queue. */
  nextReply: Call | undefined = undefined;

  /** The part of the request that is not in its buffer. */
  largeChunks: LargeArgumentChunks | undefined = undefined;
  /** Replies to wait for: more than one for a transaction. */
  expected = 1;
  /** Calls with the same origin must not overtake one another. */
  origin: object;
  /** Runs before each write. It may change the request, send something first, or settle the call. */
  beforeWrite: ((connection: ConnectionHandle) => void) | undefined = undefined;
  interceptor: CallInterceptor | undefined = undefined;
  attempts = 0;

  done = false;
  failure: Failure | undefined = undefined;
  /** The reply's last piece, which is nearly always all of it. */
  reply: Buffer = EMPTY;
  replyStart = 0;
  replyEnd = 0;
  earlierPieces: Buffer[] | undefined = undefined;
  /** Set while the last piece is in a slab that only this call holds for it. */
  private slab: Slab | undefined = undefined;

  /** The client asked not to be sent the reply. */
  muted = false;
  /** Part of the work is done, so a push that arrives now must follow the reply. */
  begun = false;
  /** The bytes that it counts for in its client's budget. */
  weight = 0;

  constructor(
    public request: Buffer,
    public start: number,
    public end: number,
    public flags: number,
    public listener: CallListener,
  ) {
    this.origin = listener;
  }

  /** Commands of the proxy's making, each with one reply. */
  static of(requests: readonly Buffer[], flags: number, settled: (call: Call) => void): Call {
    const request = requests.length === 1 ? (requests[0] as Buffer) : Buffer.concat(requests);
    const call = new Call(request, 0, request.length, flags | flagsFor(requests), { settled });
    call.expected = requests.length;
    return call;
  }

  /** Likewise, for the proxy to wait on. */
  static awaited(requests: readonly Buffer[], flags = 0): [Call, Promise<Call>] {
    let settled!: (call: Call) => void;
    const result = new Promise<Call>((resolve) => {
      settled = resolve;
    });
    return [Call.of(requests, flags, settled), result];
  }

  /** Ties the call to the state of one connection. If that is gone, the call fails unsent. */
  onlyOn(wanted: ConnectionHandle): void {
    this.beforeWrite = (connection) => {
      if (connection !== wanted) this.fail('unsent', 'ERR the connection to the bucket was lost');
    };
  }

  setRequest(request: Buffer): void {
    this.request = request;
    this.start = 0;
    this.end = request.length;
  }

  /** The size of the request. */
  get size(): number {
    return this.end - this.start + (this.largeChunks?.size ?? 0);
  }

  /** Frees what memory the request has to itself. The call must have been settled. */
  releaseRequest(): void {
    // Only a reply that is no error shows that the socket has finished with the request.
    if (this.replyType === ERROR) return;
    if (this.flags & OWNS_REQUEST) release(this.request);
    this.largeChunks?.release();
  }

  /** It has a reply, whose last piece may be empty. */
  get answered(): boolean {
    return this.replyEnd > 0 || this.earlierPieces !== undefined;
  }

  /** The reply's first byte. */
  get replyType(): number | undefined {
    return this.earlierPieces === undefined ? this.reply[this.replyStart] : this.earlierPieces[0]?.[0];
  }

  /** The whole reply in one buffer, which stays valid for ever. */
  replyBytes(): Buffer {
    this.slab = undefined;
    const last = this.reply.subarray(this.replyStart, this.replyEnd);
    if (this.earlierPieces === undefined) return last;
    this.setReply(Buffer.concat([...this.earlierPieces, last]));
    return this.reply;
  }

  setReply(reply: Buffer): void {
    this.earlierPieces = undefined;
    this.setLastPiece(reply, 0, reply.length, undefined);
  }

  setLastPiece(buffer: Buffer, start: number, end: number, slab: Slab | undefined): void {
    this.reply = buffer;
    this.replyStart = start;
    this.replyEnd = end;
    this.slab = slab;
    slab?.hold();
  }

  /** Lets the reply's memory be used again. Nothing may refer to `reply` any more. */
  releaseReply(): void {
    const { slab } = this;
    if (slab === undefined) return;
    this.setReply(EMPTY);
    slab.letGo();
  }

  /** Makes it ready to be sent again. */
  clearReply(): void {
    this.setReply(EMPTY);
    this.failure = undefined;
  }

  /** Resolves when the call has been settled. */
  whenSettled(): Promise<void> {
    const { listener } = this;
    return new Promise((resolve) => {
      this.listener = {
        settled: () => {
          listener.settled(this);
          resolve();
        },
      };
    });
  }

  settle(): void {
    if (this.interceptor?.intercepts(this)) return;
    this.done = true;
    this.listener.settled(this);
  }

  answer(reply: Buffer): void {
    this.setReply(reply);
    this.settle();
  }

  fail(failure: Failure, message: string): void {
    this.failure = failure;
    this.answer(error(message));
  }
}

/** Calls in order. A call is in one such queue at a time. */
export class CallQueue {
  head: Call | undefined = undefined;
  private tail: Call | undefined = undefined;

  push(call: Call): void {
    if (this.tail === undefined) this.head = call;
    else this.tail.next = call;
    this.tail = call;
  }

  shift(): Call | undefined {
    const call = this.head;
    if (call !== undefined) {
      this.head = call.next;
      call.next = undefined;
      if (this.head === undefined) this.tail = undefined;
    }
    return call;
  }

  *[Symbol.iterator](): Iterator<Call> {
    for (let call = this.head; call !== undefined; call = call.next) yield call;
  }

  takeAll(): Call[] {
    const calls: Call[] = [];
    for (let call = this.shift(); call !== undefined; call = this.shift()) calls.push(call);
    return calls;
  }
}
