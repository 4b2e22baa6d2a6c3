import type { ContenderName } from './contenders.js';
import type { Sample } from './measure.js';
import { referenceName } from './workloads.js';

/** The target for keyferry's peak memory, with 100,000 locations cached. */
export const MEMORY_TARGET_MB = 150;

export interface Run {
  readonly workload: string;
  readonly contender: ContenderName;
}

/**
 * A bound on one run's figure, as a ratio to another run's. It is a minimum for `perSecond`, and otherwise a
 * maximum.
 */
export interface Target {
  readonly of: Run;
  readonly to: Run;
  readonly figure: keyof Sample;
  readonly ratio: number;
}

const ours = (workload: string): Run => ({ workload, contender: 'keyferry' });

function comparedWith(
  contender: ContenderName,
  ratio: number,
  workloads: string,
  figure: keyof Sample = 'perSecond',
): Target[] {
  return workloads
    .split(' ')
    .map((workload) => ({ of: ours(workload), to: { workload, contender }, figure, ratio }));
}

function variant(contender: ContenderName, workload: string, figure: keyof Sample, ratio: number): Target {
  return { of: { workload, contender }, to: ours(workload), figure, ratio };
}

function toBase(workload: string, figure: keyof Sample, ratio: number): Target {
  return { of: ours(workload), to: ours(referenceName(workload)), figure, ratio };
}

export const TARGETS: readonly Target[] = [
  ...comparedWith('twemproxy', 1, 'set get'),
  ...comparedWith('predixy', 1, 'set get set-p16 get-p16'),
  ...comparedWith('twemproxy', 1.5, 'set-p16 get-p16'),
  ...comparedWith('twemproxy', 1, 'mget-100 set-16kb get-16kb set-1mb get-1mb get-1000-clients'),
  ...comparedWith('twemproxy', 1.15, 'get-1-client', 'p50Ms'),
  ...comparedWith('twemproxy', 1.25, 'set get', 'p99Ms'),
  variant('keyferry-uncached', 'get-p16', 'perSecond', 0.5),
  variant('keyferry-cluster', 'get', 'perSecond', 0.9),
  variant('keyferry-cluster', 'get-p16', 'perSecond', 0.9),
  variant('keyferry-http', 'get-p16-at-once', 'cpuUs', 1.03),
  toBase('set-new-p16', 'perSecond', 0.3),
  toBase('get-1m-keys-p16', 'cpuUs', 1.3),
  toBase('get-30-buckets-p16', 'cpuUs', 1.3),
];
