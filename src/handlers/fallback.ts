import type { ConnectionSettings } from '../backend/connection-settings.js';

export interface FallbackStats {
  /** The locator counts as one. */
  readonly bucketsInFallback: number;
  /** Writes that Redis does not have yet. Workers share these, so they must not be added up. */
  readonly backlogEntries: number;
  readonly backlogBytes: number;
  readonly memoryBytes: number;
  /** Commands since the start. */
  readonly served: number;
  readonly refused: number;
  /** Entries since the start. */
  readonly replayed: number;
}

/** Answers in the place of buckets that have no master. */
export interface Fallback {
  /** What Redis would say to a request about a connection with this profile. Undefined when that is not known. */
  standIn(connectionSettings: ConnectionSettings, request: Buffer): Promise<Buffer | undefined>;
  stats(): FallbackStats;
}
