/** Writes the log without ever making the proxy wait for its reader. */
import type { Writable } from 'node:stream';
import type { DestinationStream } from 'pino';

/** Lines are dropped while the reader is this many bytes behind. */
const MAX_UNREAD_BYTES = 1024 * 1024;

/**
 * A log destination that drops lines when its reader falls behind. Node writes to a pipe or socket at once if
 * there is room, and otherwise buffers the line. Files and terminals are always written at once.
 */
export class LogOutput implements DestinationStream {
  private dropped = 0;

  /** `onDropped` is called with the number of dropped lines once the reader has caught up. */
  constructor(
    private readonly stream: Writable,
    private readonly onDropped: (lines: number) => void,
  ) {
    // A full disk or a closed terminal must not take the proxy down, and there is nowhere left to report it.
    stream.on('error', () => {});
  }

  write(line: string): void {
    if (this.dropped === 0 && this.stream.writableLength < MAX_UNREAD_BYTES) this.stream.write(line);
    else if (this.dropped++ === 0) this.stream.once('drain', () => this.report());
  }

  private report(): void {
    const { dropped } = this;
    this.dropped = 0;
    this.onDropped(dropped);
  }
}
