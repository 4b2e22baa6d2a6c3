import type { ConnectionSettings } from '../backend/connection-settings.js';

export interface FallbackStats {
  /** The number of buckets that the fallback is serving. The locator counts as a bucket. */
  readonly bucketsInFallback: number;
  /** The writes that Redis does not have yet. Workers share the backlog, so their values must not be added up. */
  readonly backlogEntries: number;
  readonly backlogBytes: number;
  readonly memoryBytes: number;
  /** `served` and `refused` count commands since the proxy started. */
  readonly served: number;
  readonly refused: number;
  /** The backlog entries that were written to Redis since the proxy started. */
  readonly replayed: number;
}

/** What handlers need of the fallback, which answers for buckets that have no master. */
export interface Fallback {
  /**
   * Returns Redis's likely reply to a request such as AUTH on a connection with these settings, or undefined
   * if unknown.
   */
  answerConnectionRequest(
    connectionSettings: ConnectionSettings,
    request: Buffer,
  ): Promise<Buffer | undefined>;
  stats(): FallbackStats;
}
