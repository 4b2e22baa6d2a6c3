import type { ContenderName } from './contenders.js';

/** Returns the key that redis-benchmark substitutes for `key:__rand_int__`. */
export const keyName = (index: number): string => `key:${String(index).padStart(12, '0')}`;

/** Servers and their data. Each dataset is set up anew, and its workloads are interleaved. */
export interface Dataset {
  readonly buckets: number;
  readonly keys: number;
  readonly valueBytes: number;
  /** Whether to leave all processes free to run on any core. */
  readonly unpinned?: boolean;
}

export interface Workload {
  readonly name: string;
  readonly dataset: Dataset;
  /** What follows redis-benchmark's common options: `-t` and one test, or a command. */
  readonly args: readonly string[];
  readonly pipeline: number;
  readonly clients: number;
  /** The number of distinct keys that requests are drawn from. */
  readonly keyRange: number;
  readonly contenders: readonly ContenderName[];
  /**
   * The minimum for one run. Each run opens new connections, so with many clients a short run would measure
   * little else.
   */
  readonly minRequests?: number;
  /** Whether the contenders run at the same time on their one core, so that each meets the same noise. */
  readonly atOnce?: boolean;
  /** A workload on the base dataset, which is interleaved with this workload for comparison. */
  readonly reference?: Workload;
}

const BASE: Dataset = { buckets: 3, keys: 100_000, valueBytes: 64 };
const MEDIUM: Dataset = { ...BASE, keys: 10_000, valueBytes: 16 * 1024 };
const LARGE: Dataset = { ...BASE, keys: 200, valueBytes: 1024 * 1024 };

const PEERS: readonly ContenderName[] = ['keyferry', 'baseline', 'twemproxy', 'predixy'];
const SET = ['-t', 'set'];
const GET = ['-t', 'get'];

function workload(
  name: string,
  dataset: Dataset,
  args: readonly string[],
  rest: Partial<Workload> = {},
): Workload {
  return {
    name,
    dataset,
    args,
    pipeline: 1,
    clients: 50,
    keyRange: dataset.keys,
    contenders: PEERS,
    ...rest,
  };
}

export const referenceName = (name: string): string => `${name}-base`;

/**
 * Returns a workload whose reference is the same workload on the base dataset. `own` holds the options that
 * the reference does not share.
 */
function compared(
  name: string,
  dataset: Dataset,
  args: readonly string[],
  shared: Partial<Workload>,
  own: Partial<Workload> = {},
): Workload {
  const reference = workload(referenceName(name), BASE, args, shared);
  return workload(name, dataset, args, { ...shared, ...own, reference });
}

const KEYFERRY_ONLY: Partial<Workload> = { pipeline: 16, contenders: ['keyferry', 'baseline'] };

export const WORKLOADS: readonly Workload[] = [
  workload('set', BASE, SET, { contenders: [...PEERS, 'redis'] }),
  workload('get', BASE, GET, { contenders: [...PEERS, 'redis', 'keyferry-cluster'] }),
  workload('set-p16', BASE, SET, { pipeline: 16, contenders: [...PEERS, 'redis'] }),
  workload('get-p16', BASE, GET, {
    pipeline: 16,
    contenders: [...PEERS, 'redis', 'keyferry-cluster', 'keyferry-uncached', 'baseline-uncached'],
  }),
  workload('get-p16-at-once', { ...BASE }, GET, {
    pipeline: 16,
    contenders: ['keyferry', 'keyferry-http', 'baseline'],
    atOnce: true,
  }),
  workload('mget-100', BASE, ['MGET', ...Array(100).fill('key:__rand_int__')]),
  workload('get-1000-clients', BASE, GET, { clients: 1000, minRequests: 100_000 }),
  workload('get-1-client', BASE, GET, { clients: 1 }),
  workload('get-reconnecting', { ...BASE, keys: 1000 }, ['-k', '0', ...GET]),
  workload('set-16kb', MEDIUM, SET),
  workload('get-16kb', MEDIUM, GET),
  workload('set-1mb', LARGE, SET),
  workload('get-1mb', LARGE, GET),
  compared('set-new-p16', { ...BASE }, SET, KEYFERRY_ONLY, { keyRange: 2_000_000_000 }),
  compared('get-1m-keys-p16', { ...BASE, keys: 1_000_000 }, GET, KEYFERRY_ONLY),
  compared('get-30-buckets-p16', { ...BASE, buckets: 30 }, GET, { pipeline: 16 }),
  workload('get-unpinned', { ...BASE, unpinned: true }, GET, {
    contenders: ['keyferry', 'keyferry-workers'],
  }),
];
