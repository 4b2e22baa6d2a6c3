import { Buffer } from 'node:buffer';
import type { Socket } from 'node:net';
import { copyBytes, EMPTY, viewOf } from '../common/bytes.js';
import { returnBlock } from './large-buffers.js';

const SCRATCH_BYTES = 256 * 1024;
/** A piece of at least this size goes to the socket uncopied, because a copy would cost more than it saves. */
const LARGE_PIECE_BYTES = 16 * 1024;

/**
 * Joins small frames into one write. All sockets share one scratch buffer. The kernel nearly always accepts a
 * write at once, and the space is then reused. Otherwise the socket keeps that part of the buffer.
 */
class WriteBuffer {
  private scratch = Buffer.allocUnsafeSlow(SCRATCH_BYTES);
  private target = viewOf(this.scratch);
  private memory = this.scratch.buffer;
  /** The last source buffer. Its view is cached, because consecutive frames mostly come from one buffer. */
  private source = EMPTY;
  private sourceView = viewOf(EMPTY);
  private start = 0;
  private end = 0;
  private pieces: Buffer[] = [];
  private blocksToReturn: Buffer[] = [];

  /** Adds a range, and returns whether it was copied. If not, its bytes must not change until they are written. */
  add(source: Buffer, start: number, end: number): boolean {
    const size = end - start;
    if (size >= LARGE_PIECE_BYTES) {
      this.closePiece();
      this.pieces.push(size === source.length ? source : source.subarray(start, end));
      return false;
    }
    if (this.end + size > SCRATCH_BYTES) {
      this.closePiece();
      this.scratch = Buffer.allocUnsafeSlow(SCRATCH_BYTES);
      this.target = viewOf(this.scratch);
      this.memory = this.scratch.buffer;
      this.start = 0;
      this.end = 0;
    }
    if (source !== this.source) {
      if (size === source.length) {
        this.scratch.set(source, this.end);
        this.end += size;
        return true;
      }
      this.source = source;
      this.sourceView = viewOf(source);
    }
    this.end = copyBytes(this.sourceView, start, end, this.target, this.end);
    return true;
  }

  /** Adds a piece that nothing else refers to. A borrowed block is returned once it is copied or written. */
  addOwned(piece: Buffer): void {
    if (this.add(piece, 0, piece.length)) returnBlock(piece);
    else this.blocksToReturn.push(piece);
  }

  /** Writes all that was added. Nothing may be added for another socket before this is called. */
  writeTo(socket: Socket): void {
    if (this.pieces.length > 0) {
      this.closePiece();
      const { pieces, blocksToReturn: spent } = this;
      const last = pieces.pop() as Buffer;
      this.pieces = [];
      this.blocksToReturn = [];
      if (pieces.length > 0) socket.cork();
      for (const piece of pieces) socket.write(piece);
      socket.write(last, (problem) => {
        if (!problem && !socket.destroyed) for (const piece of spent) returnBlock(piece);
      });
      if (pieces.length > 0) socket.uncork();
    } else if (this.end > this.start) {
      socket.write(Buffer.from(this.memory, this.start, this.end - this.start));
      if (socket.writableLength === 0) this.end = this.start;
      else this.start = this.end;
    }
  }

  private closePiece(): void {
    if (this.end > this.start) this.pieces.push(this.scratch.subarray(this.start, this.end));
    this.start = this.end;
  }
}

export const writeBuffer: WriteBuffer = new WriteBuffer();
