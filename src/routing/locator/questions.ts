/** What the locator is asked in a lookup, and what it answers. */
import type { Intent } from '../router.js';

export interface Question {
  /** Shard keys, with one character for each byte. */
  readonly names: readonly string[];
  readonly intent: Intent;
}

/** A bucket's name, null for no location, or the locator's refusal to store one. */
export type Answer = string | null | Error;

export interface Questions {
  readonly questions: readonly Question[];
  /** The number of shard keys in them. */
  readonly size: number;
  /** Those to record as groups, if they have or get a location. */
  readonly groups: ReadonlySet<string>;
}
