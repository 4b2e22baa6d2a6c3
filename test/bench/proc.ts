import { readdirSync, readFileSync } from 'node:fs';
import { OperatorError } from '../../src/common/errors.js';

function statusField(pid: number, name: string): string {
  const value = new RegExp(`^${name}:\\s*(.*)$`, 'm').exec(readFileSync(`/proc/${pid}/status`, 'utf8'))?.[1];
  if (value === undefined) throw new OperatorError(`/proc/${pid}/status has no ${name}`);
  return value;
}

/** User and system time of all the process's threads. The figure in `stat` moves in steps of 10 ms. */
export function cpuMicroseconds(pid: number): number {
  const nanoseconds = readdirSync(`/proc/${pid}/task`).map((thread) =>
    Number.parseInt(readFileSync(`/proc/${pid}/task/${thread}/schedstat`, 'utf8'), 10),
  );
  return nanoseconds.reduce((sum, time) => sum + time, 0) / 1000;
}

/** The system calls that the process has made to read and to write. */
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

/** Undefined stands for any core. */
export interface Cores {
  readonly proxy: number | undefined;
  /** For Redis, Sentinel and redis-benchmark. */
  readonly rest: number | undefined;
}

/** The first and last core allowed to this process, which in a container need not start at 0. */
export function pickCores(): Cores {
  const bounds = statusField(process.pid, 'Cpus_allowed_list').split(/[,-]/).map(Number);
  return { proxy: Math.min(...bounds), rest: Math.max(...bounds) };
}

export const pinnedTo = (core: number | undefined): string[] =>
  core === undefined ? [] : ['taskset', '-c', String(core)];
