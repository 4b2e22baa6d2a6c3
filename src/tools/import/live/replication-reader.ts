import { EMPTY } from '../../../common/bytes.js';
import { OperatorError } from '../../../common/errors.js';
import { quote } from '../../../common/quote.js';
import { LF } from '../../../resp/bytes.js';

const MAX_LINE_BYTES = 4096;

export const notRedis = (text: string): OperatorError =>
  new OperatorError(`it does not answer as Redis does: ${quote(Buffer.from(text, 'latin1'))}`);

/** Reads what a master sends to its replica: reply lines, then a snapshot, which is not RESP, then the write stream. */
export class ReplicationReader {
  private readonly chunks: AsyncIterator<Buffer>;
  private unread: Buffer = EMPTY;

  constructor(input: AsyncIterable<Buffer>) {
    this.chunks = input[Symbol.asyncIterator]();
  }

  async bytes(): Promise<Buffer> {
    const { unread } = this;
    this.unread = EMPTY;
    if (unread.length > 0) return unread;
    const { done, value } = await this.chunks.next();
    if (done) throw new Error('the connection closed');
    return value;
  }

  /** Returns the next line. Skips the bare newlines that keep the link alive while the master prepares a snapshot. */
  async line(): Promise<string> {
    for (let text = ''; ; ) {
      const chunk = await this.bytes();
      const end = chunk.indexOf(LF);
      text += chunk.toString('latin1', 0, end === -1 ? chunk.length : end);
      if (text.length > MAX_LINE_BYTES) throw notRedis(text);
      if (end === -1) continue;
      this.unread = chunk.subarray(end + 1);
      text = text.replace(/\r$/, '');
      if (text !== '') return text;
    }
  }

  /** Passes the snapshot to `write` in pieces. `total` is the snapshot's size, or 0 if it ends with an EOF mark. */
  async snapshot(write: (piece: Buffer, total: number) => void): Promise<void> {
    const header = await this.line();
    const [, length, mark] = /^\$(?:(\d+)|EOF:(.{40}))$/.exec(header) ?? [];
    if (mark !== undefined) return this.untilMark(Buffer.from(mark, 'latin1'), write);
    if (length === undefined) throw header.startsWith('-') ? new Error(header.slice(1)) : notRedis(header);
    for (let left = Number(length); left > 0; ) {
      const chunk = await this.bytes();
      write(chunk.subarray(0, left), Number(length));
      this.unread = chunk.subarray(left);
      left -= chunk.length;
    }
  }

  private async untilMark(mark: Buffer, write: (piece: Buffer, total: number) => void): Promise<void> {
    for (let held: Buffer = EMPTY; ; ) {
      const data = Buffer.concat([held, await this.bytes()]);
      const at = data.indexOf(mark);
      // The last bytes may be the start of the mark.
      const end = at === -1 ? Math.max(data.length - mark.length + 1, 0) : at;
      write(data.subarray(0, end), 0);
      held = data.subarray(end);
      if (at !== -1) {
        this.unread = held.subarray(mark.length);
        return;
      }
    }
  }
}
