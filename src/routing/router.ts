import type { Bucket } from '../topology/bucket.js';

/** What to do about keys that have no location. */
export type Intent =
  /** Leave them without one. */
  | 'read'
  /** Give each one a bucket of its own choosing. */
  | 'place'
  /** Put them with the others, unless those are in several buckets. */
  | 'together';

/** The bucket of each key, or undefined for a key with no location. */
export type Homes = readonly (Bucket | undefined)[];

/** Which bucket has a key. */
export interface Router {
  /** Whether keys can be in more than one bucket. */
  readonly sharded: boolean;
  /** Every bucket that has ever held keys. The order is the same on every proxy, and entries are only added. */
  readonly roster: readonly Bucket[];
  /** Those of the roster that still exist. */
  readonly buckets: readonly Bucket[];
  /** A server that can answer PING and check a password while there is no bucket. It must get nothing else. */
  readonly standIn: Bucket;
  /** What to tell a client while there is no bucket. */
  readonly noBucket: Error;

  /** Succeeds once keys can be routed. It may be tried again. */
  start(): Promise<void>;
  /** The bucket of the key in this range of bytes, if that is known without asking. */
  find(buffer: Buffer, start: number, end: number): Bucket | undefined;
  /** Calls take effect in the order in which they are made. A failure is a ReplyError. */
  locate(keys: readonly Buffer[], intent: Intent, done: (result: Homes | Error) => void): void;
  /** The bytes of a key that decide its bucket. */
  shardKey(key: Buffer): Buffer;
  /** Makes `roster` and `buckets` current and complete, for a command that must cover them all. */
  refresh(): Promise<void>;
  /** Calls the listener whenever `buckets` changes, until the returned function is called. */
  onBuckets(listener: () => void): () => void;
  close(): void;
}
