/** A proxy's metrics as plain data, which can be sent between workers and combined. */
import type { ErrorKind } from './error-kinds.js';
import type { Histogram } from './histogram.js';
import { addUp, maxOf } from './number-tree.js';

type ByName = Readonly<Record<string, number>>;

export type CommandKind = 'read' | 'write' | 'other';

/** Counters that each worker keeps for its own work. They are summed over workers. */
export type Counts = {
  readonly commands: ByName;
  readonly errors: Readonly<Record<ErrorKind, number>>;
  readonly latency: Readonly<Record<CommandKind, Histogram>>;
  readonly connections: number;
  readonly rejectedConnections: number;
  readonly cacheHits: number;
  readonly cacheMisses: number;
  readonly locatorTrips: Histogram;
  readonly crossBucketMoves: number;
  readonly repairedKeys: number;
  readonly removedLocations: number;
  /** Keyed by bucket. */
  readonly heldCommands: ByName;
  /** Keyed by HTTP status. */
  readonly httpResponses: ByName;
  readonly fallbackServed: number;
  readonly fallbackRefused: number;
  readonly fallbackReplayed: number;
  readonly cpuSeconds: number;
};

/** Counters of events that every worker sees. The maximum over workers is reported. */
export type Events = {
  /** Keyed by bucket. */
  readonly failovers: ByName;
  readonly moveBatches: number;
  readonly moveShardKeys: number;
};

/** Gauges that are summed over workers. */
export type Levels = {
  readonly clients: number;
  readonly bufferedBytes: number;
  /** Keyed by bucket. */
  readonly heldCommands: ByName;
  readonly fallbackMemoryBytes: number;
  readonly residentBytes: number;
};

/** Gauges for which the maximum over workers is reported. */
export type Health = {
  /** For each bucket, 1 while commands cannot be sent to it, and otherwise 0. */
  readonly unavailable: ByName;
  readonly bucketsInFallback: number;
  /** The fallback's backlog, which the workers share. */
  readonly backlogEntries: number;
  readonly backlogBytes: number;
  readonly eventLoopLagSeconds: number;
};

export type Phase = 'starting' | 'ready' | 'cut off' | 'stopping';

export interface WorkerMetrics {
  readonly index: number;
  readonly pid: number;
  readonly phase: Phase | 'silent';
  readonly clients: number;
}

export interface Metrics {
  readonly counts: Counts;
  readonly events: Events;
  readonly levels: Levels;
  readonly health: Health;
  /** The workers that accept connections. */
  readonly workers: readonly WorkerMetrics[];
  readonly workersWanted: number;
  readonly workerRestarts: number;
  /** Unix time in milliseconds. */
  readonly startedAt: number;
}

/** Combines the metrics of several workers. `parts` must not be empty. */
export function combineMetrics(parts: readonly Metrics[]): Metrics {
  return {
    counts: addUp(parts.map(({ counts }) => counts)),
    events: maxOf(parts.map(({ events }) => events)),
    levels: addUp(parts.map(({ levels }) => levels)),
    health: maxOf(parts.map(({ health }) => health)),
    workers: parts.flatMap(({ workers }) => workers),
    workersWanted: addUp(parts.map(({ workersWanted }) => workersWanted)),
    workerRestarts: addUp(parts.map(({ workerRestarts }) => workerRestarts)),
    startedAt: Math.min(...parts.map(({ startedAt }) => startedAt)),
  };
}
