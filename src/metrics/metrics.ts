/** What a proxy says of itself: plain data, which can be sent between workers and combined. */
import type { ErrorKind } from './error-kinds.js';
import type { Histogram } from './histogram.js';
import { addUp, largest } from './tally.js';

type ByName = Readonly<Record<string, number>>;

export type CommandKind = 'read' | 'write' | 'other';

/** They only grow, and each worker has its own share. */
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
  /** By bucket. */
  readonly heldCommands: ByName;
  /** By status. */
  readonly httpResponses: ByName;
  readonly fallbackServed: number;
  readonly fallbackRefused: number;
  readonly fallbackReplayed: number;
  readonly cpuSeconds: number;
};

/** They only grow, and every worker sees the same ones. */
export type Events = {
  /** By bucket. */
  readonly failovers: ByName;
  readonly moveBatches: number;
  readonly moveShardKeys: number;
};

/** The present state, of which each worker has its own share. */
export type Levels = {
  readonly clients: number;
  readonly bufferedBytes: number;
  /** By bucket. */
  readonly heldCommands: ByName;
  readonly fallbackMemoryBytes: number;
  readonly residentBytes: number;
};

/** The present state, in which the worst worker speaks for all. */
export type Health = {
  /** By bucket: 1 while commands cannot be sent to it, else 0. */
  readonly unavailable: ByName;
  readonly bucketsInFallback: number;
  /** The workers share one backlog. */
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
  /** Those that take connections. */
  readonly workers: readonly WorkerMetrics[];
  readonly workersWanted: number;
  readonly workerRestarts: number;
  /** In milliseconds since 1970. */
  readonly startedAt: number;
}

/** The figures of workers that run side by side. There must be at least one. */
export function together(parts: readonly Metrics[]): Metrics {
  return {
    counts: addUp(parts.map(({ counts }) => counts)),
    events: largest(parts.map(({ events }) => events)),
    levels: addUp(parts.map(({ levels }) => levels)),
    health: largest(parts.map(({ health }) => health)),
    workers: parts.flatMap(({ workers }) => workers),
    workersWanted: addUp(parts.map(({ workersWanted }) => workersWanted)),
    workerRestarts: addUp(parts.map(({ workerRestarts }) => workerRestarts)),
    startedAt: Math.min(...parts.map(({ startedAt }) => startedAt)),
  };
}
