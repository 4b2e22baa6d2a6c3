/** A plan says what a whole-server command sends to each bucket, and how the replies become one. */
import type { Bucket } from '../../topology/bucket.js';

export type Ask = (bucket: Bucket, request: Buffer) => Buffer | Promise<Buffer>;

/** A plan that asks all buckets at once. `finish` gets their replies in the order of `requests`. */
interface ParallelPlan {
  readonly requests: ReadonlyMap<Bucket, Buffer>;
  finish(replies: readonly Buffer[]): Buffer | Promise<Buffer>;
}

/** A plan that asks one bucket at a time, because each reply decides whether to ask the next. SCAN uses it. */
interface SequentialPlan {
  /** The request for each bucket. A transaction queues its bucket's request before knowing whether it is needed. */
  readonly requests: ReadonlyMap<Bucket, Buffer>;
  askSequentially(ask: Ask, moving: AbortSignal | undefined): Promise<Buffer>;
}

export type Plan = ParallelPlan | SequentialPlan;
