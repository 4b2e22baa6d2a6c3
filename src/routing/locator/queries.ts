/** The queries that a lookup sends to the locator, and their answers. */
import type { Intent } from '../router.js';

/** Asks for the locations of shard keys. `intent` says what to do about those that have no location. */
export interface Query {
  /** The shard keys, as latin1 strings. */
  readonly shardKeyNames: readonly string[];
  readonly intent: Intent;
}

/** A bucket's name, null for no location, or the error with which the locator refused to store a location. */
export type Answer = string | null | Error;

export interface QueryBatch {
  readonly queries: readonly Query[];
  /** The number of shard keys in all the queries. */
  readonly size: number;
  /** The shard keys to record as groups (shard keys that may have several keys), if they have or get a location. */
  readonly groups: ReadonlySet<string>;
}
