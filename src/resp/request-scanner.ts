import { EMPTY } from '../common/bytes.js';
import { LARGE_BUFFER_BYTES } from '../io/large-buffers.js';
import { ARRAY, BULK, CR, LF, parseInteger, ZERO } from './bytes.js';
import { splitInline } from './inline.js';
import { InputBuffer } from './input-buffer.js';
import { RequestFrame } from './request-frame.js';

export interface RequestLimits {
  readonly maxArgumentSize: number;
  readonly maxArguments: number;
  readonly maxInlineLength: number;
}

/** Redis's limits for a client that has not authenticated. */
const MAX_UNAUTHENTICATED_ARGUMENTS = 10;
const MAX_UNAUTHENTICATED_ARGUMENT_BYTES = 16384;

const INT32_MAX = 0x7fffffff;
/** A longer array of offsets is not reused, so that one huge command does not hold memory for ever. */
const MAX_REUSED_OFFSETS = 4096;

/** Input that is not RESP. The message is Redis's for the same input. */
export class ProtocolError extends Error {
  constructor(problem: string) {
    super(`ERR Protocol error: ${problem}`);
  }
}

/**
 * Splits a client's input into commands. The scanner must never accept a frame that Redis would split
 * differently, because the bytes go to Redis unchanged on connections that clients share.
 */
export class RequestScanner {
  readonly input: InputBuffer;
  authenticated = true;

  private readonly frame = new RequestFrame();
  /** How far the current frame has been read, counted from its start and excluding `largeChunks`. */
  private scanned = 0;
  /** How far the current line has been searched for its end, counted from the frame's start. */
  private searched = 0;
  /** The argument count in the current frame's header, or -1 until the header has been read. */
  private declaredCount = -1;
  private foundCount = 0;
  /** The number in the header that `readHeader` read last. */
  private number = 0;

  constructor(
    private readonly limits: RequestLimits,
    ownsChunks = false,
    /** The most arguments of one command whose offsets fit in Node's heap. */
    private readonly capacity: number = INT32_MAX,
  ) {
    this.input = new InputBuffer(ownsChunks);
  }

  /** The bytes of the current argument that are not in the buffer yet. Negative when no argument is being read. */
  get argumentBytesLeft(): number {
    return this.scanned - 2 - (this.input.end - this.input.start);
  }

  /** The number of arguments found so far in an incomplete command. */
  get argumentsRead(): number {
    return this.foundCount;
  }

  /** Returns the next command, or undefined when more input is needed. The frame is valid until the next call. */
  next(): RequestFrame | undefined {
    const input = this.input;
    for (;;) {
      const before = input.start;
      if (before < input.end) {
        const frame = input.buffer[before] === ARRAY ? this.scanArray() : this.scanInline();
        if (frame !== undefined) return frame;
        if (input.start !== before) continue; // An empty command was passed over.
      }
      if (this.foundCount > this.capacity)
        throw new ProtocolError(
          `invalid multibulk length (Node's heap has room for ${this.capacity} arguments)`,
        );
      // A command's name and first argument always stay in the buffer, because routing reads them.
      const bytesLeft = this.argumentBytesLeft;
      if (this.foundCount > 2 && (bytesLeft >= LARGE_BUFFER_BYTES || input.largeChunks !== undefined))
        this.scanned -= input.setAsideChunks(bytesLeft);
      if (!input.extend(this.scanned)) {
        this.frame.buffer = EMPTY;
        this.frame.largeChunks = undefined;
        if (this.declaredCount < 0 && this.frame.offsets.length > MAX_REUSED_OFFSETS) this.frame.offsets = [];
        return undefined;
      }
    }
  }

  /** Drops the input of a client that will send no more commands. */
  clear(): void {
    this.input.clear();
    this.frame.offsets = [];
    this.foundCount = 0;
  }

  private scanArray(): RequestFrame | undefined {
    const { buffer, start, end } = this.input;
    const frame = this.frame;
    let position = start + this.scanned;

    if (this.declaredCount < 0) {
      position = this.readHeader(buffer, start, end);
      if (position < 0) return undefined;
      this.checkCount(this.number);
      if (this.number <= 0) {
        this.finish(position);
        return undefined;
      }
      this.declaredCount = this.number;
    }

    const { offsets } = frame;
    const { largeChunks } = this.input;
    const origin = largeChunks === undefined ? start : start - largeChunks.size;
    while (position <= end) {
      if (this.foundCount > 0 && (buffer[position - 2] !== CR || buffer[position - 1] !== LF)) {
        throw new ProtocolError('expected CRLF after an argument');
      }
      if (this.foundCount === this.declaredCount) {
        // The check avoids V8's write barrier, which runs when a young object is stored in an old object.
        if (frame.buffer !== buffer) frame.buffer = buffer;
        frame.start = start;
        frame.end = position;
        frame.count = this.foundCount;
        frame.largeChunks = largeChunks;
        this.finish(position);
        return frame;
      }
      const body = this.readHeader(buffer, position, end);
      if (body < 0) break;
      if (buffer[position] !== BULK) {
        throw new ProtocolError(`expected '$', got '${String.fromCharCode(buffer[position] as number)}'`);
      }
      const size = this.number;
      this.checkSize(size);
      offsets[2 * this.foundCount] = body - origin;
      offsets[2 * this.foundCount + 1] = body - origin + size;
      this.foundCount++;
      position = body + size + 2;
    }
    this.scanned = position - start;
    return undefined;
  }

  /**
   * Reads the number after the type byte at `at`. Returns the position after the line, or -1 when more input is needed.
   */
  private readHeader(buffer: Buffer, at: number, end: number): number {
    // Nearly every header is a few digits with no leading zero.
    const last = Math.min(end - 2, at + 9);
    let position = at + 1;
    let number = 0;
    while (position <= last) {
      const digit = (buffer[position] as number) - ZERO;
      if (digit < 0 || digit > 9) break;
      number = number * 10 + digit;
      position++;
    }
    const plain = position === at + 2 || (position > at + 2 && buffer[at + 1] !== ZERO);
    if (plain && position <= last && buffer[position] === CR && buffer[position + 1] === LF) {
      this.number = number;
      return position + 2;
    }
    return this.readUnusualHeader(buffer, at, end);
  }

  private readUnusualHeader(buffer: Buffer, at: number, end: number): number {
    const lineEnd = this.search(CR, at);
    if ((lineEnd < 0 ? end : lineEnd) - at > this.limits.maxInlineLength) {
      throw new ProtocolError(`too big ${this.declaredCount < 0 ? 'mbulk' : 'bulk'} count string`);
    }
    if (lineEnd < 0 || lineEnd + 1 === end) return -1;
    const text = buffer[lineEnd + 1] === LF ? buffer.toString('latin1', at + 1, lineEnd) : '';
    this.number = parseInteger(text) ?? INT32_MAX + 1;
    return lineEnd + 2;
  }

  private checkCount(count: number): void {
    if (count > INT32_MAX) throw new ProtocolError('invalid multibulk length');
    if (count > this.limits.maxArguments) {
      throw new ProtocolError(`invalid multibulk length (max-arguments is ${this.limits.maxArguments})`);
    }
    if (count > MAX_UNAUTHENTICATED_ARGUMENTS && !this.authenticated) {
      throw new ProtocolError('unauthenticated multibulk length');
    }
  }

  private checkSize(size: number): void {
    if (size < 0 || size > INT32_MAX) throw new ProtocolError('invalid bulk length');
    if (size > this.limits.maxArgumentSize) {
      throw new ProtocolError(`invalid bulk length (max-argument-size is ${this.limits.maxArgumentSize})`);
    }
    if (size > MAX_UNAUTHENTICATED_ARGUMENT_BYTES && !this.authenticated) {
      throw new ProtocolError('unauthenticated bulk length');
    }
  }

  private scanInline(): RequestFrame | undefined {
    const { buffer, start, end } = this.input;
    const lineEnd = this.search(LF, start);
    if ((lineEnd < 0 ? end : lineEnd) - start > this.limits.maxInlineLength) {
      throw new ProtocolError('too big inline request');
    }
    if (lineEnd < 0) return undefined;

    const args = splitInline(buffer.toString('latin1', start, lineEnd).replace(/\r$/, ''));
    if (args === undefined) throw new ProtocolError('unbalanced quotes in request');
    this.checkCount(args.length);
    for (const arg of args) this.checkSize(arg.length);
    this.finish(lineEnd + 1);
    return args.length === 0 ? undefined : RequestFrame.of(args);
  }

  /** Returns the position of the first `byte` at or after `from`, or -1. Resumes where the last search stopped. */
  private search(byte: number, from: number): number {
    const { buffer, start, end } = this.input;
    let position = Math.max(from, start + this.searched);
    while (position < end && buffer[position] !== byte) position++;
    this.searched = position - start;
    return position < end ? position : -1;
  }

  private finish(position: number): void {
    this.frame.ownsBuffer = this.input.consume(position);
    this.scanned = 0;
    this.searched = 0;
    this.declaredCount = -1;
    this.foundCount = 0;
  }
}
