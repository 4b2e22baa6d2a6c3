/** How a command that is about the whole server is shared among the buckets. */
import type { Bucket } from '../../topology/bucket.js';

export type Ask = (bucket: Bucket, request: Buffer) => Buffer | Promise<Buffer>;

/** What to send to which bucket, and how to make one reply of theirs, which are given in the same order. */
interface AllAtOnce {
  readonly requests: ReadonlyMap<Bucket, Buffer>;
  finish(replies: readonly Buffer[]): Buffer | Promise<Buffer>;
}

/** For a command whose replies decide which buckets it goes on to. */
interface InTurn {
  /** What each bucket would run as part of a transaction, before it is known whether its reply is needed. */
  readonly requests: ReadonlyMap<Bucket, Buffer>;
  askInTurn(ask: Ask, moving: AbortSignal | undefined): Promise<Buffer>;
}

export type Plan = AllAtOnce | InTurn;
