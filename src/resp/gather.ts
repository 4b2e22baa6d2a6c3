import type { Socket } from 'node:net';
import { copyBytes } from './bytes.js';

const SCRATCH_SIZE = 256 * 1024;
/** From this size on, a piece is handed to the socket as it is: the copy would cost more than it saves. */
const LARGE_PIECE = 16 * 1024;

/**
 * Gathers small frames into one write. All sockets share one scratch buffer. The kernel nearly always takes a
 * write at once, and the space is then used again; otherwise it is left to the socket.
 */
class Gatherer {
  private scratch = Buffer.allocUnsafeSlow(SCRATCH_SIZE);
  private start = 0;
  private end = 0;
  private pieces: Buffer[] = [];

  add(source: Buffer, start: number, end: number): void {
    const size = end - start;
    if (size >= LARGE_PIECE) {
      this.closePiece();
      this.pieces.push(source.subarray(start, end));
      return;
    }
    if (this.end + size > SCRATCH_SIZE) {
      this.closePiece();
      this.scratch = Buffer.allocUnsafeSlow(SCRATCH_SIZE);
      this.start = 0;
      this.end = 0;
    }
    this.end = copyBytes(source, start, end, this.scratch, this.end);
  }

  /** Writes all that was added. Nothing may be added for another socket before this is called. */
  writeTo(socket: Socket): void {
    if (this.pieces.length > 0) {
      this.closePiece();
      const pieces = this.pieces;
      this.pieces = [];
      socket.cork();
      for (const piece of pieces) socket.write(piece);
      socket.uncork();
    } else if (this.end > this.start) {
      socket.write(new Uint8Array(this.scratch.buffer, this.start, this.end - this.start));
      if (socket.writableLength === 0) this.end = this.start;
      else this.start = this.end;
    }
  }

  private closePiece(): void {
    if (this.end > this.start) this.pieces.push(this.scratch.subarray(this.start, this.end));
    this.start = this.end;
  }
}

export const gatherer: Gatherer = new Gatherer();
