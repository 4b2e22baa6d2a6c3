/** What a chaos run records. Times are milliseconds on one clock. */

export type Kind = 'append' | 'read' | 'echo' | 'remove';

/** What one command, or one transaction, of one client does with one key. Each key belongs to one client. */
export interface Operation {
  readonly kind: Kind;
  readonly client: string;
  readonly key: string;
  /**
   * A value that is unique in the run. An append adds it to the list at `key`, and an echo gets it back. A removal
   * renames the key to it, so that the end of the run shows whether the removal ran and what the key held.
   */
  readonly token: string;
  readonly sentAt: number;
  readonly answeredAt: number;
  /** The list's new length for an append, its last element for a read, and null for a removal that found no key. */
  readonly reply?: unknown;
  readonly error?: string;
}

export interface Span {
  readonly startedAt: number;
  readonly endedAt: number;
}

/** The time spans that a fault records when it makes a replica lag. */
export interface LagSpans {
  /** The keys in `mayLose` may have lost only the writes of this time. */
  unreplicated?: Span;
  /** No location could reach the locator's promotable replica during this time. */
  locatorLag?: Span;
}

export interface Incident extends Span, Readonly<LagSpans> {
  readonly fault: string;
  /** The bucket, or the locator. */
  readonly target: string;
  /** The keys of a master that was replaced without warning. Their last writes may not have been replicated. */
  readonly mayLose: ReadonlySet<string>;
  /** Commands in flight may have been cut off. */
  readonly mayFail: boolean;
  /** The locator and the buckets were made to differ, so commands may have been refused. */
  readonly mayRefuse: boolean;
}

/** One key when the run has ended, as the servers themselves show it. */
export interface Outcome {
  readonly tokens: readonly string[];
  /** The buckets that hold the key. */
  readonly holders: readonly string[];
  /** The bucket that the key's location names. */
  readonly home: string | null;
}

/** Every key as one proxy returned it, after the last write. */
export interface Reading {
  readonly proxy: string;
  /** The repair had not finished when the reading began. */
  readonly inDoubt: boolean;
  /** Each key's list, or the error that came instead. */
  readonly lists: ReadonlyMap<string, readonly string[] | string>;
}

export interface History {
  /** The operations of all clients. Those of one client are in the order in which it sent them. */
  readonly operations: readonly Operation[];
  readonly incidents: readonly Incident[];
  readonly outcomes: ReadonlyMap<string, Outcome>;
  readonly readings: readonly Reading[];
  /** The reasons for which the locator was still in doubt when the time for its repair was up. */
  readonly doubts: readonly string[];
}
