export const KEY_COUNT = 100_000;
export const VALUE_BYTES = 64;
export const CLIENTS = 50;
export const MEMORY_TARGET_MB = 200;

/** The key that redis-benchmark makes of `key:__rand_int__`. */
export const keyName = (index: number): string => `key:${String(index).padStart(12, '0')}`;

export interface Workload {
  readonly name: string;
  /** What follows redis-benchmark's common options: `-t` and one test, or a command. */
  readonly args: readonly string[];
  readonly pipeline: number;
  /** The least throughput wanted of keyferry, as a ratio to twemproxy. */
  readonly target?: number;
}

export const WORKLOADS: readonly Workload[] = [
  { name: 'set', args: ['-t', 'set'], pipeline: 1, target: 0.95 },
  { name: 'get', args: ['-t', 'get'], pipeline: 1, target: 0.95 },
  { name: 'set-p16', args: ['-t', 'set'], pipeline: 16, target: 1.2 },
  { name: 'get-p16', args: ['-t', 'get'], pipeline: 16, target: 1.2 },
];
