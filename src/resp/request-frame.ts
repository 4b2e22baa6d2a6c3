import { EMPTY } from '../common/bytes.js';
import { type Bytes, request } from './encode.js';
import type { LargeArgumentChunks } from './large-argument-chunks.js';

/** One command as bytes, with the position of each argument. Argument 0 is the command's name. */
export class RequestFrame {
  /** Whether `buffer` is large and holds nothing but this frame. */
  ownsBuffer = false;
  /** The argument bytes that are not in `buffer`. While this is set, only arguments 0 and 1 can be read. */
  largeChunks: LargeArgumentChunks | undefined = undefined;

  constructor(
    public buffer: Buffer = EMPTY,
    public start = 0,
    public end = 0,
    public count = 0,
    /** Start and end of each argument, counted from `start`. */
    public offsets: number[] = [],
  ) {}

  static of(args: readonly Bytes[]): RequestFrame {
    const offsets: number[] = [];
    let position = `*${args.length}\r\n`.length;
    for (const { length } of args) {
      position += `$${length}\r\n`.length;
      offsets.push(position, position + length);
      position += length + 2;
    }
    return new RequestFrame(request(args), 0, position, args.length, offsets);
  }

  get size(): number {
    return this.end - this.start + (this.largeChunks?.size ?? 0);
  }

  /** Joins `largeChunks` and `buffer` into one buffer, so that every argument can be read. */
  flatten(): void {
    if (this.largeChunks === undefined) return;
    this.buffer = this.largeChunks.join(this.buffer, this.start, this.end);
    this.start = 0;
    this.end = this.buffer.length;
    this.largeChunks = undefined;
    this.ownsBuffer = true;
  }

  argStart(index: number): number {
    return this.start + (this.offsets[2 * index] as number);
  }

  argEnd(index: number): number {
    return this.start + (this.offsets[2 * index + 1] as number);
  }

  arg(index: number): Buffer {
    return this.buffer.subarray(this.argStart(index), this.argEnd(index));
  }

  /** Returns the arguments from index `first` on. */
  args(first = 0): Buffer[] {
    return Array.from({ length: this.count - first }, (_, i) => this.arg(first + i));
  }

  /** Returns an argument as a latin1 string, or '' when there is no such argument. */
  text(index: number): string {
    return index < this.count ? this.buffer.toString('latin1', this.argStart(index), this.argEnd(index)) : '';
  }

  /** Returns an argument in lower case, to compare with a keyword. It is cut to 64 bytes, as no keyword is longer. */
  word(index: number): string {
    if (index >= this.count) return '';
    const start = this.argStart(index);
    return this.buffer.toString('latin1', start, Math.min(this.argEnd(index), start + 64)).toLowerCase();
  }

  bytes(): Buffer {
    return this.buffer.subarray(this.start, this.end);
  }

  /** Returns a copy that stays valid after the scanner has moved on. The copy shares the bytes. */
  clone(): RequestFrame {
    return new RequestFrame(
      this.buffer,
      this.start,
      this.end,
      this.count,
      this.offsets.slice(0, 2 * this.count),
    );
  }
}
