import { closeSync, openSync, readSync, unlinkSync, writeSync } from 'node:fs';
import { messageOf, OperatorError } from '../../../common/errors.js';

const SEGMENT_BYTES = 16 * 1024 * 1024;
const MAX_SPOOL_GB = 8;
/** Chunks that arrive within this time share one arrival time. */
const ARRIVAL_RESOLUTION_MS = 100;

interface Segment {
  readonly descriptor: number;
  written: number;
  read: number;
}

/** Runs a write to the temporary folder, and turns a failure into an OperatorError. */
export function onDisk<T>(write: () => T): T {
  try {
    return write();
  } catch (error) {
    throw new OperatorError(`cannot write to the temporary folder, which TMPDIR sets: ${messageOf(error)}`);
  }
}

/**
 * Buffers the part of the write stream that has arrived and is not applied yet. The buffer is on disk,
 * because copying a snapshot takes a long time and a source drops a replica that stops reading. Offsets are
 * the source's replication offsets.
 */
export class Spool {
  received: number;
  taken: number;
  private readonly segments: Segment[] = [];
  private readonly arrivals: { readonly at: number; end: number }[] = [];

  constructor(
    private readonly path: string,
    offset: number,
    private readonly segmentBytes = SEGMENT_BYTES,
  ) {
    this.received = offset;
    this.taken = offset;
  }

  add(chunk: Buffer): void {
    if (this.received - this.taken > MAX_SPOOL_GB * 2 ** 30)
      throw new OperatorError(
        `the source writes faster than the target takes it, and is ${MAX_SPOOL_GB}gb ahead`,
      );
    onDisk(() => {
      const last = this.segments.at(-1);
      const segment = last !== undefined && last.written < this.segmentBytes ? last : this.open();
      for (let done = 0; done < chunk.length; ) done += writeSync(segment.descriptor, chunk, done);
      segment.written += chunk.length;
    });
    this.received += chunk.length;
    const now = performance.now();
    const arrival = this.arrivals.at(-1);
    if (arrival !== undefined && now - arrival.at < ARRIVAL_RESOLUTION_MS) arrival.end = this.received;
    else this.arrivals.push({ at: now, end: this.received });
  }

  /** Returns up to `maxBytes` of the next bytes, or undefined if there are none. */
  take(maxBytes: number): Buffer | undefined {
    const segment = this.segments[0];
    if (segment === undefined || this.taken === this.received) return undefined;
    const buffer = Buffer.allocUnsafe(Math.min(maxBytes, segment.written - segment.read));
    const length = readSync(segment.descriptor, buffer, 0, buffer.length, segment.read);
    segment.read += length;
    this.taken += length;
    if (segment.read === segment.written && segment.written >= this.segmentBytes) {
      closeSync(segment.descriptor);
      this.segments.shift();
    }
    return buffer.subarray(0, length);
  }

  /** Returns how long the bytes after `offset` have waited. `offset` must not decrease from call to call. */
  waitedMs(offset: number): number {
    const first = this.arrivals.findIndex(({ end }) => end > offset);
    this.arrivals.splice(0, first === -1 ? this.arrivals.length : first);
    return this.arrivals[0] === undefined ? 0 : performance.now() - this.arrivals[0].at;
  }

  close(): void {
    for (const { descriptor } of this.segments.splice(0)) closeSync(descriptor);
  }

  private open(): Segment {
    const segment = { descriptor: openSync(this.path, 'w+', 0o600), written: 0, read: 0 };
    // The file is unlinked at once, so that its space is freed as soon as it is closed.
    unlinkSync(this.path);
    this.segments.push(segment);
    return segment;
  }
}
