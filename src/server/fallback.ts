import type { Profile } from '../backend/profile.js';
import type { Command } from '../commands/spec.js';
import type { Session } from './session.js';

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
  /** Takes each command that has passed Redis's own checks, and answers it or hands it to `dispatch`. */
  run(session: Session, command: Command): void;
  /** What Redis would say to a request about a connection with this profile. Undefined when that is not known. */
  standIn(profile: Profile, request: Buffer): Promise<Buffer | undefined>;
  stats(): FallbackStats;
}
