import type { BackendClient } from '../../backend/backend-client.js';
import { BLOCKING, REPEATABLE } from '../../backend/call.js';
import { EMPTY } from '../../common/bytes.js';
import { array, integer } from '../../resp/encode.js';
import { isError } from '../../resp/frames.js';
import type { BlockedCommand } from '../../session/interfaces.js';
import type { Bucket } from '../../topology/bucket.js';
import type { ReplicationPosition } from '../../topology/replication-info.js';
import { UNBLOCKED } from '../blocked-call.js';
import type { ProxySession } from '../context.js';
import { AofProgress, type Progress, ReplicaProgress } from './progress.js';

/** How long after the client's timeout a reading that is in flight may still finish. */
const GRACE_MS = 500;
const MAX_TIMER_MS = 2 ** 31 - 1;

export interface WaitRequest {
  /** The counts that the client asks for: one for WAIT, two for WAITAOF. */
  readonly wanted: readonly number[];
  /** The end of the wait, on the clock of `performance.now`. It is infinite when there is no timeout. */
  readonly deadline: number;
  /** The client's command with a timeout of 1 ms, unless its timeout is invalid. An error for it goes to the client. */
  readonly nonBlockingRequest: Buffer;
  /** Returns whether a master that may have had the only copy of a write has been replaced. */
  readonly mayBeLost: () => boolean;
}

export function countsReply(counts: readonly number[]): Buffer {
  return counts.length === 1 ? integer(counts[0] as number) : array(counts.map((count) => integer(count)));
}

/** Runs one client's WAIT or WAITAOF on one bucket. */
export class ReplicationWait implements BlockedCommand {
  readonly reply: Promise<Buffer>;
  /** The point in the master's replication log that the counts refer to. */
  point: ReplicationPosition | undefined;

  private counts: readonly number[];
  private resolve!: (reply: Buffer) => void;
  private timer: NodeJS.Timeout | undefined;
  private abandoned = false;
  private ended = false;

  constructor(
    private readonly session: ProxySession,
    readonly bucket: Bucket,
    private readonly request: WaitRequest,
  ) {
    this.counts = request.wanted.map(() => 0);
    this.reply = new Promise((resolve) => {
      this.resolve = resolve;
    });
    void this.run();
  }

  get isSatisfied(): boolean {
    return this.request.wanted.every((wanted, i) => (this.counts[i] as number) >= wanted);
  }

  /** Ends the wait of a client that has left. As in Redis, the client still gets a reply that needs no waiting. */
  abandon(): void {
    this.abandoned = true;
    if (!this.bucket.available) this.end(EMPTY);
  }

  async unblock(_caller: unknown, withError: boolean): Promise<boolean> {
    const wasWaiting = !this.ended;
    this.end(withError ? UNBLOCKED : countsReply(this.counts));
    return wasWaiting;
  }

  private async run(): Promise<void> {
    const { session, bucket } = this;
    const { pool } = session.context;
    const backend = pool.borrow(bucket, session.connectionSettings);
    const progress = this.progressOn(backend);
    try {
      const verdict = session.replyOf(
        await backend.ask(this.request.nonBlockingRequest, REPEATABLE | BLOCKING),
      );
      this.end(isError(verdict) ? verdict : await this.follow(progress));
    } catch (problem) {
      if (!this.ended) this.end(session.errorReply(problem));
    }
    await progress.settled;
    pool.giveBack(backend);
  }

  private progressOn(backend: BackendClient): Progress {
    const { bucket } = this;
    const { wanted } = this.request;
    const { topology, log } = this.session.context;
    if (wanted.length === 1) return new ReplicaProgress(topology.control(bucket, 'wait'), backend);
    return new AofProgress(bucket, backend, wanted, (problem) =>
      log.warn({ bucket: bucket.name, problem }, 'WAITAOF answers 0, since Redis refuses FUNCTION RESTORE'),
    );
  }

  private async follow(progress: Progress): Promise<Buffer> {
    const { deadline, mayBeLost } = this.request;
    const limitMs = Math.max(deadline - performance.now(), 0) + GRACE_MS;
    if (limitMs <= MAX_TIMER_MS && !this.ended)
      this.timer = setTimeout(() => this.end(countsReply(this.counts)), limitMs);

    while (!this.ended && !mayBeLost()) {
      const counts = await progress.read(deadline - performance.now());
      if (counts === undefined || this.ended) break;
      this.counts = counts;
      this.point = progress.point;
      if (this.isSatisfied || performance.now() >= deadline) break;
      if (this.abandoned) return EMPTY;
    }
    return countsReply(this.counts);
  }

  private end(reply: Buffer): void {
    this.ended = true;
    clearTimeout(this.timer);
    this.resolve(reply);
  }
}
