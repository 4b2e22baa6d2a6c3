/** What a chaos run records. Times are milliseconds on one clock. */

export type Kind = 'append' | 'read' | 'echo';

/** One command, or one transaction, of one client. Each key belongs to one client. */
export interface Operation {
  readonly kind: Kind;
  readonly key: string;
  /** Unique in the run. An append adds it to the list at `key`, and an echo gets it back. */
  readonly token: string;
  readonly sentAt: number;
  readonly answeredAt: number;
  /** The list's new length for an append, and its last element for a read. */
  readonly reply?: unknown;
  readonly error?: string;
}

export interface Incident {
  readonly fault: string;
  /** The bucket, or the locator. */
  readonly target: string;
  readonly startedAt: number;
  readonly endedAt: number;
  /** The target's master was replaced without warning, so its last writes may not have been replicated. */
  readonly mayLose: boolean;
  /** Commands in flight may have been cut off. */
  readonly mayFail: boolean;
}

/** One key when the run has ended. */
export interface Outcome {
  /** Its list, as read through a proxy that has cached nothing. */
  readonly tokens: readonly string[];
  /** The buckets that hold it. */
  readonly holders: readonly string[];
  /** The buckets that have been its home. */
  readonly homes: readonly string[];
}

export interface History {
  /** Each client's in the order in which it sent them. */
  readonly operations: readonly Operation[];
  readonly incidents: readonly Incident[];
  readonly outcomes: ReadonlyMap<string, Outcome>;
}
