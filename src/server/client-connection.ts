import type { Socket } from 'node:net';
import { formatAddress } from '../common/address.js';
import type { Dispatcher, RequestSource } from '../dispatch/dispatcher.js';
import { MIN_TRACKED_BYTES } from '../handlers/client-memory-limit.js';
import type { ProxyContext, ProxySession } from '../handlers/context.js';
import {
  afterShortDelay,
  type Flushable,
  flushBackendsIfDue,
  flushClientLater,
} from '../io/flush-scheduler.js';
import { writeBuffer } from '../io/write-buffer.js';
import { error } from '../resp/encode.js';
import type { RequestFrame } from '../resp/request-frame.js';
import { ProtocolError, RequestScanner } from '../resp/request-scanner.js';
import type { ClientTransport } from '../session/interfaces.js';
import { Session } from '../session/session.js';
import { BYTES_PER_ARGUMENT, CLIENT_HEAP_BYTES, MAX_UNCOUNTED_ARGUMENTS } from './argument-memory.js';
import { ClientMemory, type MemoryOwner } from './client-memory.js';
import { LARGE_ARGUMENT_BYTES, type LargeReadThrottle } from './large-read-throttle.js';
import { SubscriptionGate } from './subscription-order/gate.js';

const MB = 1024 * 1024;
/** No more commands start while this many bytes of output are unread, or this many bytes are in the reply queue. */
const HIGH_WATER_BYTES = 16 * MB;
/** Reading pauses when this much input is waiting for the backends. It is also the buffer limit before AUTH. */
const MAX_READ_AHEAD_BYTES = MB;

/**
 * The window is the number of commands that may be in flight at once. A reply's size is unknown in advance,
 * so the window starts small and adapts to the replies, aiming at WINDOW_BYTES in flight.
 */
const INITIAL_WINDOW = 16;
const MAX_WINDOW = 128;
const WINDOW_BYTES = 4 * MB;
/** The window inside a transaction, which can be large because every reply is QUEUED. */
const TRANSACTION_WINDOW = 10_000;

/**
 * How long a client gets to close its side. Closing with input unread resets the connection, which can
 * destroy the last replies.
 */
const LINGER_MS = 1000;

/** What a client's connection needs of the server that accepted it. */
export interface ClientHooks {
  readonly dispatcher: Dispatcher;
  readonly largeReads: LargeReadThrottle;
  /** Resolves when commands can be served, and rejects with a ReplyError when the client must be refused. */
  admit(): Promise<void>;
  closed(client: ClientConnection): void;
}

/**
 * One client's socket. It parses commands for the `Dispatcher`, writes the replies in order, and applies backpressure.
 *
 * When the client does not read its replies, its commands stop being run but are still received, up to a
 * limit. Pausing its input would deadlock a client that writes a whole pipeline before it reads.
 */
export class ClientConnection implements ClientTransport, Flushable, MemoryOwner, RequestSource {
  readonly session: ProxySession;
  readonly address: string;
  readonly localAddress: string;
  readonly localPort: number;
  readonly isUnixSocket: boolean;
  hasLeft = false;

  private readonly scanner: RequestScanner;
  /** Holds commands back behind earlier subscriptions of any client. A ticket is a subscription's place in that order. */
  private readonly gate: SubscriptionGate;
  private readonly memory: ClientMemory;
  private window = INITIAL_WINDOW;
  private admitted = false;
  /** Whether commands are now taken through `gate`, because subscriptions are pending. */
  private isGated = false;
  /** Whether every complete command in the input has been taken. */
  private isInputDrained = true;
  /** Whether the connection takes no more commands, and closes once the reply queue is empty. */
  private finishing = false;
  /** Whether the proxy has closed the connection without waiting for the replies. */
  private aborted = false;
  private isFlushScheduled = false;
  private flushDelay: 'idle' | 'running' | 'expired' = 'idle';
  private isSocketPaused = false;
  private isThrottled = false;
  private released = false;
  /** The bytes pushed since the socket's write buffer was last seen empty. */
  private pushedBytes = 0;

  constructor(
    id: number,
    private readonly socket: Socket,
    private readonly context: ProxyContext,
    private readonly hooks: ClientHooks,
  ) {
    this.isUnixSocket = socket.localPort === undefined;
    this.address = formatAddress({ host: socket.remoteAddress ?? 'unix', port: socket.remotePort ?? 0 });
    this.localPort = socket.localPort ?? 0;
    this.localAddress = formatAddress({ host: socket.localAddress ?? 'unix', port: this.localPort });
    this.scanner = new RequestScanner(
      context.limits,
      true,
      Math.floor(CLIENT_HEAP_BYTES / BYTES_PER_ARGUMENT),
    );
    this.session = new Session(id, this, context);
    this.memory = new ClientMemory(this, this.session, this.scanner);
    this.gate = new SubscriptionGate(hooks.dispatcher.pendingSubscriptions, this.session, this.scanner);
    context.sessions.set(id, this.session);

    socket.on('data', (chunk: Buffer) => this.receive(chunk));
    socket.on('drain', () => this.wake());
    socket.on('end', () => this.endInput());
    socket.on('error', () => {});
    socket.on('close', () => {
      context.sessions.delete(id);
      this.endInput();
    });
  }

  get inputSize(): number {
    return this.scanner.input.size;
  }

  get outputSize(): number {
    return this.socket.destroyed ? 0 : this.socket.writableLength;
  }

  get holdsMemory(): boolean {
    return !this.aborted && !(this.finishing && this.socket.destroyed);
  }

  wake(): void {
    if (this.isFlushScheduled) return;
    this.isFlushScheduled = true;
    flushClientLater(this);
  }

  /** Writes the replies that are ready, adapts the window, and starts more commands. */
  flush(): void {
    this.isFlushScheduled = false;
    const { session, socket } = this;
    const { replies } = session;
    if (this.delaysFlush()) return;
    const count = replies.takeReady(socket.writable);
    if (count > 0) {
      if (socket.writable) writeBuffer.writeTo(socket);
      const fitting = Math.ceil((WINDOW_BYTES * count) / (replies.takenBytes + 1));
      this.window = Math.min(this.window + count, fitting, MAX_WINDOW);
    }
    if (this.pushedBytes > 0 && socket.writableLength === 0) this.pushedBytes = 0;
    if (replies.length === 0) session.useDefaultConnections();
    this.startCommands();
  }

  push(frame: Buffer): void {
    if (this.finishing) return;
    const unread = Math.min(this.pushedBytes, this.outputSize + this.session.replies.bytes);
    if (unread > this.context.limits.maxPushBuffer) {
      this.closeWithReason('it does not read its messages fast enough (max-push-buffer)');
      return;
    }
    this.pushedBytes += frame.length;
    this.session.replies.push(frame);
  }

  changeSubscriptions(work: () => Promise<Buffer>): Promise<Buffer> {
    return this.gate.change(work);
  }

  nextRequest(): RequestFrame | undefined {
    const { scanner, gate, memory } = this;
    memory.recordStarted();
    if (!this.hasRoom()) return undefined;
    scanner.authenticated = this.session.authenticated;
    const frame = this.isGated ? gate.next() : scanner.next();
    if (frame === undefined) this.isInputDrained = !gate.isHoldingCommand;
    else if (frame.count > MAX_UNCOUNTED_ARGUMENTS && !memory.reserve(frame)) return undefined;
    return frame;
  }

  /** Takes no more input, runs the commands already received, and then closes. A shutdown calls this too. */
  endInput(): void {
    this.hasLeft = true;
    for (const blocked of this.session.blocked) blocked.abandon();
    this.wake();
  }

  finish(): void {
    this.finishing = true;
    this.scanner.clear();
    this.wake();
  }

  destroy(): void {
    this.socket.destroy();
    this.abort();
  }

  closeWithReason(reason: string): void {
    this.context.log.warn({ client: this.address, reason }, 'closing a client');
    // If output is unread, send no reason: the client would never see it, and the output's memory must be freed.
    if (this.outputSize > 0 || !this.socket.writable) this.socket.destroy();
    else this.socket.resume().end(error(`ERR closing the connection: ${reason}`));
    this.linger();
    this.abort();
  }

  /**
   * Returns whether to delay the flush by about 1 ms. A pipeline's replies come from several buckets at different
   * times, and one write costs as much as all other work on five commands, so the first replies wait for the others.
   */
  private delaysFlush(): boolean {
    const { session } = this;
    const { flushDelay } = this;
    if (
      flushDelay === 'expired' ||
      !this.isInputDrained ||
      session.isPaused ||
      session.replies.bytes > MIN_TRACKED_BYTES ||
      !session.replies.isMidPipeline
    ) {
      if (flushDelay === 'expired') this.flushDelay = 'idle';
      return false;
    }
    if (flushDelay === 'idle') afterShortDelay(this.endFlushDelay);
    this.flushDelay = 'running';
    return true;
  }

  private readonly endFlushDelay = (): void => {
    this.flushDelay = 'expired';
    this.wake();
  };

  private receive(chunk: Buffer): void {
    if (this.finishing || this.hasLeft) return;
    const { length } = chunk;
    const owedBefore = this.scanner.argumentBytesLeft;
    this.gate.waitForPending();
    this.scanner.input.add(chunk);
    this.session.lastActiveAt = Date.now();
    this.isInputDrained = false;
    if (!this.admitted) this.admit();
    this.startCommands();
    if (!this.isInputDrained && !this.finishing && this.gate.lookAhead(chunk)) this.startCommands();
    const { argumentBytesLeft } = this.scanner;
    if (argumentBytesLeft >= LARGE_ARGUMENT_BYTES && argumentBytesLeft > owedBefore)
      this.throttleLargeRead(argumentBytesLeft);
    flushBackendsIfDue(length);
  }

  private throttleLargeRead(size: number): void {
    this.isThrottled = !this.hooks.largeReads.tryStart(size, () => {
      this.isThrottled = false;
      this.startCommands();
    });
    this.applyBackpressure();
  }

  private admit(): void {
    const { session, context } = this;
    this.admitted = true;
    session.pauseWhile(async () => {
      try {
        await this.hooks.admit();
        session.authenticated = context.lendLogin() !== undefined || (await context.authProbe.isOpen());
      } catch (problem) {
        this.refuse(session.errorReply(problem));
      }
    });
  }

  /** Starts as many of the received commands as the limits allow. */
  private startCommands(): void {
    if (this.released) return;
    const { session, gate } = this;
    this.memory.forgetAnswered();
    try {
      if (!this.isInputDrained && !this.isOutputStalled()) {
        this.isGated = !gate.isIdle;
        this.hooks.dispatcher.runAvailable(session, this);
      }
      // The client may be waiting for QUEUED before it sends more.
      if (session.transaction !== undefined && !session.isPaused) session.transaction.answerQueued();
    } catch (problem) {
      if (problem instanceof ProtocolError) this.refuse(error(problem.message));
      else session.crash(problem);
    }

    if (!gate.isIdle) gate.closeTicketsIfStuck(this.finishing || this.isOutputStalled());
    if (this.finishing || (this.hasLeft && this.isInputDrained)) this.closeWhenDone();
    this.applyBackpressure();
  }

  private hasRoom(): boolean {
    const { session } = this;
    const { length, bytes } = session.replies;
    if (session.isPaused || this.finishing) return false;
    if (session.transaction !== undefined) return length < TRANSACTION_WINDOW && bytes < HIGH_WATER_BYTES;
    return length < this.window && bytes + this.memory.argumentBytes < HIGH_WATER_BYTES;
  }

  private isOutputStalled(): boolean {
    return this.outputSize > (this.session.authenticated ? HIGH_WATER_BYTES : MAX_READ_AHEAD_BYTES);
  }

  /** Applies the buffer limits, and pauses the input of a client that sends faster than the backends answer. */
  private applyBackpressure(): void {
    const { session, inputSize } = this;
    const { limits } = this.context;
    // Keep reading from a blocked client, or its disconnection would go unnoticed.
    const isAhead =
      inputSize > Math.min(MAX_READ_AHEAD_BYTES, limits.maxClientBuffer) &&
      !this.isInputDrained &&
      !this.isOutputStalled() &&
      session.blocked.length === 0;
    const pause = isAhead || this.isThrottled;
    if (pause !== this.isSocketPaused) {
      this.isSocketPaused = pause;
      if (pause) this.socket.pause();
      else this.socket.resume();
    }

    const limit = session.authenticated ? limits.maxClientBuffer : MAX_READ_AHEAD_BYTES;
    // Input that only waits for the backends does not count against the limit. Commands queued for EXEC always do.
    const isInputExempt = isAhead || (session.isPaused && session.blocked.length === 0);
    if (!this.finishing && session.stateSize + (isInputExempt ? 0 : inputSize) > limit) {
      this.context.log.warn({ client: this.address, limit }, 'closing a client that has sent too much');
      const setting = session.authenticated ? 'max-client-buffer' : 'the limit before authentication';
      this.refuse(error(`ERR more than ${limit} bytes of commands are waiting to run (${setting})`));
    }

    this.memory.record();
  }

  /** Ends the connection with an error, which follows the replies to the commands in flight. */
  private refuse(reply: Buffer): void {
    this.session.reserveEmptyReply().answer(reply);
    this.finish();
    for (const blocked of this.session.blocked) blocked.abandon();
  }

  /** Drops the commands that have not run. The socket takes no more writes, so the replies are dropped too. */
  private abort(): void {
    this.aborted = true;
    this.context.sessions.delete(this.session.id);
    this.finish();
    this.endInput();
  }

  private linger(): void {
    const { socket } = this;
    if (socket.destroyed) return;
    const timer = setTimeout(() => socket.destroy(), LINGER_MS).unref();
    socket.once('close', () => clearTimeout(timer));
  }

  private closeWhenDone(): void {
    const { session, socket } = this;
    if (session.isPaused || session.replies.length > 0) return;
    this.released = true;
    this.finishing = true;
    this.scanner.clear();
    session.dropState();
    this.context.sharedConnections.release(session.shared);
    this.context.sessions.delete(session.id);

    const closed = (): void => {
      this.memory.release();
      this.hooks.closed(this);
    };
    if (socket.closed) closed();
    else socket.once('close', closed);
    socket.resume().end(() => this.linger());
  }
}
