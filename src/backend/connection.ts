import { connect, type Socket } from 'node:net';
import { connect as connectTls } from 'node:tls';
import { type OutgoingTls, tlsOptionsFor } from '../common/access.js';
import type { Address } from '../common/address.js';
import { EMPTY } from '../common/bytes.js';
import { messageOf } from '../common/errors.js';
import { withoutArguments } from '../common/passwords.js';
import { borrowBlock, LARGE_BUFFER_BYTES } from '../io/large-buffers.js';
import { allocateInSlab, copyOut, READ_BUFFER, type Slab } from '../io/read-buffers.js';
import { writeBuffer } from '../io/write-buffer.js';
import { ERROR, PUSH } from '../resp/bytes.js';
import { error, request } from '../resp/encode.js';
import { framesOf, isError, textOf } from '../resp/frames.js';
import { INCOMPLETE, INVALID, ReplyScanner } from '../resp/reply-scanner.js';
import {
  ALONE,
  BLOCKING,
  Call,
  type CallListener,
  CallQueue,
  ENDS_MULTI,
  ENDS_ON_ERROR,
  HEARTBEAT,
  MAY_HAVE_PASSWORD,
  OPENS_MULTI,
  REPEATABLE,
} from './call.js';

const CONNECT_TIMEOUT_MS = 5000;
/**
 * The idle time before TCP keepalive starts. Node then sends ten probes a second apart, so the kernel notices
 * a dead peer within 15 s.
 */
const KEEP_ALIVE_MS = 4000;
/** The heartbeat command. Unlike PING, HELLO needs no ACL permission. */
const HELLO = request(['HELLO']);
const NOT_RESP = 'the server does not speak RESP';

export type Activity =
  /** Nothing is in flight, and a heartbeat may be sent. */
  | 'idle'
  /** A reply is due. */
  | 'expecting'
  /** The connection is blocked or inside MULTI. It may stay silent, and cannot take a heartbeat. */
  | 'parked';

export interface ConnectionListener {
  /** Called when a call has its whole reply and has left `inFlight`. The listener must settle the call. */
  replied(call: Call): void;
  /** Called when the connection fails. It is called at most once, and never after `close`. */
  lost(reason: string): void;
}

/** Sees each frame before it is matched to a call. Returns true if the frame is a push and not a reply. */
export type PushFilter = (frame: Buffer) => boolean;

const preludeReaders = new WeakMap<Call, (reply: Buffer) => void>();

/** The listener of preludes and heartbeats. They concern only one connection, so they are never resent. */
export const PRELUDE: CallListener = { settled: (call) => preludeReaders.get(call)?.(call.replyBytes()) };

function withoutPasswords(replies: Buffer): Buffer {
  return Buffer.concat(
    framesOf(replies).map((reply) => (isError(reply) ? error(withoutArguments(textOf(reply))) : reply)),
  );
}

/** One socket to Redis: writes calls, and pairs the replies with them in order. */
export class Connection {
  readonly inFlight = new CallQueue();
  pushFilter: PushFilter | undefined = undefined;
  /** The connection's CLIENT ID. Empty until the handshake. */
  id = '';

  readonly socket: Socket;
  private readonly scanner = new ReplyScanner();
  /** The first call in flight that is not written yet. */
  private unwritten: Call | undefined = undefined;
  /** The start of a frame that spans reads. */
  private pieces: Buffer[] | undefined = undefined;
  /** How many replies the first call in flight has received. */
  private received = 0;
  private inMulti = false;
  /** An `ALONE` call that has its reply. It ends with the current read, which may still hold a push. */
  private answeredAlone: Call | undefined = undefined;
  private pushes: Buffer[] = [];
  private closed = false;

  constructor(
    readonly address: Address,
    private readonly tls: OutgoingTls | undefined,
    private readonly listener: ConnectionListener,
  ) {
    const options = {
      host: address.host,
      port: address.port,
      onread: {
        buffer: READ_BUFFER,
        callback: (size: number): boolean => {
          this.read(size);
          if (this.answeredAlone !== undefined) this.finishAlone(this.answeredAlone);
          return true;
        },
      },
    };
    const socket = tls ? connectTls({ ...options, ...tlsOptionsFor(address.host, tls) }) : connect(options);
    this.socket = socket.setNoDelay(true).setKeepAlive(true, KEEP_ALIVE_MS);

    const timer = setTimeout(() => this.fail('the connection timed out'), CONNECT_TIMEOUT_MS);
    socket.once(tls ? 'secureConnect' : 'connect', () => clearTimeout(timer));
    socket.on('error', (problem) => this.fail(messageOf(problem)));
    socket.once('close', () => {
      clearTimeout(timer);
      this.fail('Redis closed the connection');
    });
  }

  /** The first call in flight that is not a heartbeat. */
  get firstCall(): Call | undefined {
    let call = this.inFlight.head;
    while (call !== undefined && call.flags & HEARTBEAT) call = call.next;
    return call;
  }

  get activity(): Activity {
    const { head } = this.inFlight;
    if (head === undefined) return this.inMulti ? 'parked' : 'idle';
    return head.flags & BLOCKING ? 'parked' : 'expecting';
  }

  /** Whether only part of a reply has arrived. */
  get midReply(): boolean {
    return this.pieces !== undefined;
  }

  /** Queues a call for the next `write`. */
  add(call: Call): void {
    this.inFlight.push(call);
    this.unwritten ??= call;
  }

  /** Queues a prelude: a command that prepares this connection for the next call. `read` gets its reply. */
  addPrelude(command: Buffer, read?: (reply: Buffer) => void): void {
    const call = new Call(command, 0, command.length, REPEATABLE, PRELUDE);
    if (read !== undefined) preludeReaders.set(call, read);
    this.add(call);
  }

  addHeartbeat(): void {
    if (!this.inMulti) this.add(new Call(HELLO, 0, HELLO.length, REPEATABLE | HEARTBEAT, PRELUDE));
  }

  write(): void {
    for (let call = this.unwritten; call !== undefined; call = call.next) {
      if (call.flags & (OPENS_MULTI | ENDS_MULTI)) this.inMulti = (call.flags & OPENS_MULTI) !== 0;
      if (call.largeChunks === undefined) writeBuffer.add(call.request, call.start, call.end);
      else call.largeChunks.addToWriteBuffer(call.request, call.start, call.end);
    }
    this.unwritten = undefined;
    writeBuffer.writeTo(this.socket);
  }

  /** Closes the sending side of the socket, which ends a blocked command. Replies still arrive. */
  hangUp(): void {
    this.socket.end();
  }

  /** Closes a dead connection. A TCP reset keeps the kernel from delivering its commands once the network is back. */
  abort(reason: string): void {
    if (this.tls === undefined && this.socket.writable) this.socket.resetAndDestroy();
    this.fail(reason);
  }

  /** Closes the socket, and returns the calls that have no reply. */
  close(): Call[] {
    this.closed = true;
    this.unwritten = undefined;
    this.answeredAlone = undefined;
    this.socket.destroy();
    const unanswered = this.inFlight.takeAll();
    unanswered[0]?.setReply(EMPTY);
    return unanswered;
  }

  private fail(reason: string): void {
    if (this.closed) return;
    this.closed = true;
    this.socket.destroy();
    this.listener.lost(reason);
  }

  private read(size: number): void {
    const taken =
      size >= LARGE_BUFFER_BYTES && this.pushFilter === undefined ? this.takeLargeStrings(size) : 0;
    if (taken === size) return;
    // One copy for each read costs less than one for each reply that arrives out of turn.
    const slab = allocateInSlab(size - taken);
    const { buffer, used: end } = slab;
    const start = end - (size - taken);
    copyOut(taken, size, buffer, start);

    for (let position = start; position < end && !this.closed; ) {
      const frameEnd = this.scanner.scan(buffer, position, end);
      if (frameEnd === INCOMPLETE) {
        this.pieces ??= [];
        this.pieces.push(slab.pin(position, end));
        break;
      }
      if (frameEnd === INVALID) this.fail(NOT_RESP);
      else if (this.pushFilter === undefined) this.takeReply(buffer, position, frameEnd, slab);
      else this.takeFrame(slab.pin(position, frameEnd), this.pushFilter);
      position = frameEnd;
    }
    slab.release();
  }

  /**
   * Copies each large bulk string at the start of a read, or the part that has arrived, to a block of its
   * own. Returns the number of bytes copied.
   */
  private takeLargeStrings(size: number): number {
    let position = 0;
    while (size - position >= 6 && !this.closed && this.scanner.isAtLargeString(READ_BUFFER, position)) {
      const frameEnd = this.scanner.scan(READ_BUFFER, position, size);
      if (frameEnd === INVALID) {
        this.fail(NOT_RESP);
        return size;
      }
      const end = frameEnd === INCOMPLETE ? size : frameEnd;
      const piece = borrowBlock(end - position);
      copyOut(position, end, piece, 0);
      this.pieces ??= [];
      this.pieces.push(piece);
      if (frameEnd !== INCOMPLETE) this.takeReply(EMPTY, 0, 0);
      position = end;
    }
    return position;
  }

  private takeFrame(lastPiece: Buffer, isPush: PushFilter): void {
    const frame = this.pieces === undefined ? lastPiece : Buffer.concat([...this.pieces, lastPiece]);
    this.pieces = undefined;
    if (!isPush(frame)) this.takeReply(frame, 0, frame.length);
  }

  private takeReply(buffer: Buffer, start: number, end: number, slab?: Slab): void {
    const type = this.pieces === undefined ? buffer[start] : this.pieces[0]?.[0];
    if (type === PUSH && this.pushFilter === undefined) {
      this.takeUnexpectedPush(buffer.subarray(start, end));
      return;
    }
    const call = this.inFlight.head;
    if (call === undefined || call === this.answeredAlone) {
      const frame = buffer.subarray(start, end);
      this.fail(isError(frame) ? textOf(frame) : 'Redis sent a reply that nothing asked for');
      return;
    }
    if (this.pieces !== undefined || call.expected > 1) {
      call.earlierPieces ??= [];
      for (const piece of this.pieces ?? []) call.earlierPieces.push(piece);
      this.pieces = undefined;
      if (++this.received < call.expected && !(type === ERROR && call.flags & ENDS_ON_ERROR)) {
        call.earlierPieces.push(slab?.pin(start, end) ?? buffer.subarray(start, end));
        return;
      }
      this.received = 0;
    }
    call.setLastPiece(buffer, start, end, slab);
    if (call.flags & MAY_HAVE_PASSWORD) call.setReply(withoutPasswords(call.replyBytes()));
    if (call.flags & ALONE && this.pushFilter === undefined) {
      this.answeredAlone = call;
      return;
    }
    this.inFlight.shift();
    this.listener.replied(call);
  }

  /** Keeps a push for the `ALONE` call in flight. Without such a call the push is dropped, as its client is unknown. */
  private takeUnexpectedPush(lastPiece: Buffer): void {
    const isOwned = (this.inFlight.head?.flags ?? 0) & ALONE;
    if (isOwned) this.pushes.push(Buffer.concat([...(this.pieces ?? []), lastPiece]));
    this.pieces = undefined;
  }

  private finishAlone(call: Call): void {
    this.answeredAlone = undefined;
    if (this.pushes.length > 0) call.setReply(Buffer.concat([...this.pushes.splice(0), call.replyBytes()]));
    this.inFlight.shift();
    this.listener.replied(call);
  }
}
