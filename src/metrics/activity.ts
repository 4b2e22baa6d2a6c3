/** The recent traffic, hot keys and failovers that the status page shows. */
import type { Histogram } from './histogram.js';
import { type HotKey, hottest } from './hot-keys.js';
import { addUp } from './number-tree.js';
import type { Failover } from './outage-stats.js';

export const TIMELINE_SECONDS = 120;
export const MAX_HOT_KEYS = 30;
const MAX_FAILOVERS = 10;

export type SecondStats = {
  readonly commands: number;
  readonly errors: number;
  readonly latency: Histogram;
};

export interface Activity {
  /** Keyed by Unix time in seconds. */
  readonly timeline: Readonly<Record<string, SecondStats>>;
  readonly hotKeys: readonly HotKey[];
  readonly failovers: readonly Failover[];
}

/** Combines the activity of several workers. Every worker sees each failover, which is listed only once. */
export function combineActivity(parts: readonly Activity[]): Activity {
  const failovers = new Map(
    parts
      .flatMap((part) => part.failovers)
      .map((failover) => [JSON.stringify([failover.bucket, failover.epoch, failover.to]), failover]),
  );
  return {
    timeline: addUp(parts.map(({ timeline }) => timeline)),
    hotKeys: hottest(
      parts.flatMap(({ hotKeys }) => hotKeys),
      MAX_HOT_KEYS,
    ),
    failovers: [...failovers.values()].sort((a, b) => b.at - a.at).slice(0, MAX_FAILOVERS),
  };
}
