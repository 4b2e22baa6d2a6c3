import { readFileSync } from 'node:fs';
import { OperatorError } from '../../src/common/errors.js';

/** The unit of the times in /proc, which Linux fixes whatever its own timer's rate. */
const MICROSECONDS_PER_TICK = 10_000;

function statusField(pid: number, name: string): string {
  const value = new RegExp(`^${name}:\\s*(.*)$`, 'm').exec(readFileSync(`/proc/${pid}/status`, 'utf8'))?.[1];
  if (value === undefined) throw new OperatorError(`/proc/${pid}/status has no ${name}`);
  return value;
}

/** User and system time of all the process's threads. */
export function cpuMicroseconds(pid: number): number {
  const stat = readFileSync(`/proc/${pid}/stat`, 'utf8');
  // Counted from after the program's name, which may hold spaces and brackets.
  const fields = stat.slice(stat.lastIndexOf(')') + 2).split(' ');
  return (Number(fields[11]) + Number(fields[12])) * MICROSECONDS_PER_TICK;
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
