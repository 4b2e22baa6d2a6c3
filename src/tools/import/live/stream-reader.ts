import { messageOf, OperatorError } from '../../../common/errors.js';
import type { RequestFrame } from '../../../resp/request-frame.js';
import { RequestScanner } from '../../../resp/request-scanner.js';

const INT32_MAX = 2 ** 31 - 1;

/**
 * Splits the write stream into commands. A transaction is returned whole or not at all, without its MULTI and
 * EXEC, so that an import never stops in the middle of a transaction.
 */
export class StreamReader {
  /** The source's offset after the last command that was returned. */
  offset: number;
  private readonly scanner = new RequestScanner({
    maxArgumentSize: INT32_MAX,
    maxArguments: INT32_MAX,
    maxInlineLength: 1024,
  });
  private fed: number;
  private transaction: RequestFrame[] | undefined;
  private transactionBytes = 0;

  constructor(offset: number) {
    this.offset = offset;
    this.fed = offset;
  }

  read(chunk: Buffer): RequestFrame[] {
    const commands: RequestFrame[] = [];
    this.scanner.input.add(chunk);
    this.fed += chunk.length;
    for (let frame = this.next(); frame !== undefined; frame = this.next()) {
      const name = frame.word(0);
      if (name === 'multi') {
        this.transaction = [];
      } else if (name === 'exec') {
        for (const command of this.transaction ?? []) commands.push(command);
        this.transaction = undefined;
      } else {
        (this.transaction ?? commands).push(frame.clone());
      }
      this.transactionBytes = this.transaction === undefined ? 0 : this.transactionBytes + frame.size;
    }
    this.offset = this.fed - this.scanner.input.size - this.transactionBytes;
    return commands;
  }

  private next(): RequestFrame | undefined {
    try {
      return this.scanner.next();
    } catch (error) {
      throw new OperatorError(`the source's write stream cannot be read: ${messageOf(error)}`);
    }
  }
}
