import { readdirSync, readFileSync } from 'node:fs';
import { OperatorError } from '../../src/common/errors.js';

function statusField(pid: number, name: string): string {
  const value = new RegExp(`^${name}:\\s*(.*)$`, 'm').exec(readFileSync(`/proc/${pid}/status`, 'utf8'))?.[1];
  if (value === undefined) throw new OperatorError(`/proc/${pid}/status has no ${name}`);
  return value;
}

/**
 * Returns the user and system time of all the process's threads. It reads `schedstat`, because `stat` counts
 * in steps of 10 ms.
 */
export function cpuMicroseconds(pid: number): number {
  const nanoseconds = readdirSync(`/proc/${pid}/task`).map((thread) =>
    Number.parseInt(readFileSync(`/proc/${pid}/task/${thread}/schedstat`, 'utf8'), 10),
  );
  return nanoseconds.reduce((sum, time) => sum + time, 0) / 1000;
}

/** Returns the number of read and write system calls that the process has made. */
export function readsAndWrites(pid: number): number {
  const counts = readFileSync(`/proc/${pid}/io`, 'utf8').matchAll(/^sysc[rw]: (\d+)$/gm);
  return [...counts].reduce((sum, [, count]) => sum + Number(count), 0);
}

export function peakMemoryMb(pid: number): number {
  return Number.parseInt(statusField(pid, 'VmHWM'), 10) / 1024;
}

export function residentMemoryMb(pid: number): number {
  return Number.parseInt(statusField(pid, 'VmRSS'), 10) / 1024;
}

/** The cores to pin processes to. Undefined means any core. */
export interface Cores {
  readonly proxy: number | undefined;
  /** The core for Redis, Sentinel and redis-benchmark. */
  readonly rest: number | undefined;
}

/** Returns the first and last core that this process may use. In a container the first need not be core 0. */
export function pickCores(): Cores {
  const bounds = statusField(process.pid, 'Cpus_allowed_list').split(/[,-]/).map(Number);
  return { proxy: Math.min(...bounds), rest: Math.max(...bounds) };
}

export const pinnedTo = (core: number | undefined): string[] =>
  core === undefined ? [] : ['taskset', '-c', String(core)];
