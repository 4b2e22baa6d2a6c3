import { EMPTY } from '../common/bytes.js';
import { freeBuffer } from '../io/large-buffers.js';
import type { Slab } from '../io/read-buffers.js';
import { BULK, ERROR, LF, ZERO } from '../resp/bytes.js';
import { error } from '../resp/encode.js';
import type { LargeArgumentChunks } from '../resp/large-argument-chunks.js';

/** A call flag: running the call twice does no harm. */
export const REPEATABLE = 1;
/** The call may block in Redis for any time, and is sent again to a new master. */
export const BLOCKING = 2;
/** The command's first argument is the only key that it touches. */
export const ONE_KEY = 4;
/** An error reply completes the call, even if several replies were expected. */
export const ENDS_ON_ERROR = 8;

/** The call has several keys, which a cluster may refuse to serve together while their slot migrates. */
export const SEVERAL_KEYS = 16;
/** A replica may answer the call. */
export const REPLICA_READ = 32;
/** The call's request is a large buffer that nothing else refers to. */
export const OWNS_REQUEST = 64;

/** The call leaves its connection inside MULTI, where a heartbeat would become part of the transaction. */
export const OPENS_MULTI = 1 << 16;
export const ENDS_MULTI = 1 << 17;
/** The arguments may include a password, so they are cut from an error reply that repeats them. */
export const MAY_HAVE_PASSWORD = 1 << 18;
/** No other call may be in flight with this call. Pushes that arrive with its reply become part of it. */
export const ALONE = 1 << 19;
/** Only calls of the same origin may be in flight with this call. See `Isolation`. */
export const ISOLATED = 1 << 20;
/** The call only checks that the connection is alive. */
export const HEARTBEAT = 1 << 21;

/** Checks a request's command name without making a string. `name` is lower case and under ten letters. */
function isCommand(request: Buffer, nameAt: number, name: string): boolean {
  if (request[nameAt - 3] !== ZERO + name.length || request[nameAt - 4] !== BULK) return false;
  for (let i = 0; i < name.length; i++)
    if (((request[nameAt + i] as number) | 0x20) !== name.charCodeAt(i)) return false;
  return true;
}

/** Returns the flags that the commands' names imply. */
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
  /** The call certainly did not run. */
  | 'unsent'
  /** The call may have run. */
  | 'unknown'
  /** The call did not run, because Redis rejected the credentials. */
  | 'denied';

/** The connection that a call is about to be written to. */
export interface ConnectionHandle {
  /** The connection's CLIENT ID. */
  readonly id: string;
  /** Writes a prelude: a command that precedes the call. Its reply goes to `onReply`, or is dropped. */
  addPrelude(request: Buffer, onReply?: (reply: Buffer) => void): void;
  /** Closes the sending side of the socket, as a disconnecting client does. */
  hangUp(): void;
}

export interface CallListener {
  settled(call: Call): void;
}

/** A hook that can take a call away from its backend client, in order to send it elsewhere. */
export interface CallInterceptor {
  /** Runs before each write of the call. Returns true to take the call back unwritten. */
  withdraws(call: Call): boolean;
  /** Runs when the call has its reply or has failed. Returns true to keep the call from being settled. */
  intercepts(call: Call): boolean;
}

/**
 * One or more commands to send to Redis together, and their reply. A call is settled when it has its final
 * reply or error and its listener has been told.
 */
export class Call {
  /** The next call in a `CallQueue`. */
  next: Call | undefined = undefined;
  /** The next call in the client's `ReplyQueue`. */
  nextReply: Call | undefined = undefined;

  /** The bytes of large arguments, which are not copied into `request`. */
  largeChunks: LargeArgumentChunks | undefined = undefined;
  /** The number of replies to wait for, which is more than one for a transaction. */
  expected = 1;
  /** Identifies the client that sent the call. Calls with the same origin must not overtake one another. */
  origin: object;
  /** Runs before each write. It may change the request, add a prelude, or settle the call. */
  beforeWrite: ((connection: ConnectionHandle) => void) | undefined = undefined;
  interceptor: CallInterceptor | undefined = undefined;
  /** How many times the call has been resent. */
  attempts = 0;

  done = false;
  failure: Failure | undefined = undefined;
  /** The buffer with the reply's last piece, from `replyStart` to `replyEnd`. Most replies have one piece. */
  reply: Buffer = EMPTY;
  replyStart = 0;
  replyEnd = 0;
  earlierPieces: Buffer[] | undefined = undefined;
  /** The read buffer that contains the last piece, as long as `releaseReply` may still release it. */
  private slab: Slab | undefined = undefined;

  /** The client has turned this reply off with CLIENT REPLY. */
  muted = false;
  /** Part of the command has run, so a push that arrives now must follow the reply. */
  begun = false;
  /** The bytes of request and reply that are counted in the client's `ReplyQueue`. */
  countedBytes = 0;

  constructor(
    public request: Buffer,
    public start: number,
    public end: number,
    public flags: number,
    public listener: CallListener,
  ) {
    this.origin = listener;
  }

  /** Creates a call from commands that the proxy has built. Each command must have exactly one reply. */
  static of(requests: readonly Buffer[], flags: number, settled: (call: Call) => void): Call {
    const request = requests.length === 1 ? (requests[0] as Buffer) : Buffer.concat(requests);
    const call = new Call(request, 0, request.length, flags | flagsFor(requests), { settled });
    call.expected = requests.length;
    return call;
  }

  /** Creates a call as `of` does, with a promise that resolves when the call is settled. */
  static awaited(requests: readonly Buffer[], flags = 0): [Call, Promise<Call>] {
    let settled!: (call: Call) => void;
    const result = new Promise<Call>((resolve) => {
      settled = resolve;
    });
    return [Call.of(requests, flags, settled), result];
  }

  /** Restricts the call to one connection, whose state it needs. On any other, the call fails as `unsent`. */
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

  /** The size of the request in bytes. */
  get size(): number {
    return this.end - this.start + (this.largeChunks?.size ?? 0);
  }

  /** Frees the buffers that only this request uses. The call must have been settled. */
  releaseRequest(): void {
    // After an error the socket may still be writing the request.
    if (this.replyType === ERROR) return;
    if (this.flags & OWNS_REQUEST) freeBuffer(this.request);
    this.largeChunks?.release();
  }

  /** Whether the call has a reply. The reply's last piece may be empty. */
  get answered(): boolean {
    return this.replyEnd > 0 || this.earlierPieces !== undefined;
  }

  /** The reply's first byte. */
  get replyType(): number | undefined {
    return this.earlierPieces === undefined ? this.reply[this.replyStart] : this.earlierPieces[0]?.[0];
  }

  /** Returns the whole reply in one buffer, which stays valid after `releaseReply`. */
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
    slab?.retain();
  }

  /** Releases the reply's read buffer for reuse. Nothing may refer to `reply` afterwards. */
  releaseReply(): void {
    const { slab } = this;
    if (slab === undefined) return;
    this.setReply(EMPTY);
    slab.release();
  }

  /** Clears the reply and the failure, so that the call can be sent again. */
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

/** A first-in, first-out linked list of calls. A call can be in only one `CallQueue` at a time. */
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
