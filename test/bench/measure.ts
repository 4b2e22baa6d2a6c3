import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import type { Address } from '../../src/common/address.js';
import { cpuMicroseconds, pinnedTo, readsAndWrites } from './proc.js';
import type { Workload } from './workloads.js';

export interface Sample {
  readonly perSecond: number;
  readonly p50Ms: number;
  readonly p99Ms: number;
  /**
   * The proxy's CPU time, and its read and write system calls, for each command. Undefined without a proxy.
   */
  readonly cpuUs?: number;
  readonly systemCalls?: number;
}

export interface Run {
  readonly address: Address;
  readonly proxyPid: number | undefined;
  readonly workload: Workload;
  readonly requests: number;
  readonly core: number | undefined;
}

/** A run times out below this rate, because redis-benchmark waits forever for a stuck server. */
const MIN_REQUESTS_PER_SECOND = 50;

function parseCsv(text: string): Sample {
  const rows = text.split('\n').filter((line) => line.startsWith('"'));
  const [names = [], values = []] = rows.map((line) => line.trim().slice(1, -1).split('","'));
  const column = (name: string): number => {
    const value = Number(values[names.indexOf(name)]);
    if (Number.isFinite(value)) return value;
    throw new Error(`redis-benchmark (6.2 or later is needed) gave no ${name}:\n${text}`);
  };
  return { perSecond: column('rps'), p50Ms: column('p50_latency_ms'), p99Ms: column('p99_latency_ms') };
}

/**
 * Returns a function that reports the process's CPU time and system calls for each command since this call.
 */
function countCosts(pid: number, requests: number) {
  const [cpu, calls] = [cpuMicroseconds(pid), readsAndWrites(pid)];
  return () => ({
    cpuUs: (cpuMicroseconds(pid) - cpu) / requests,
    systemCalls: (readsAndWrites(pid) - calls) / requests,
  });
}

/** Runs redis-benchmark once. The run fails at the first error reply or lost connection. */
export async function measure({ address, proxyPid, workload, requests, core }: Run): Promise<Sample> {
  const flags = {
    '-h': address.host,
    '-p': address.port,
    '-n': requests,
    '-c': workload.clients,
    '-r': workload.keyRange,
    '-d': workload.dataset.valueBytes,
    '-P': workload.pipeline,
  };
  const [program = '', ...args] = [
    ...pinnedTo(core),
    'redis-benchmark',
    '--csv',
    ...Object.entries(flags).flat().map(String),
    ...workload.args,
  ];
  const costs = proxyPid === undefined ? undefined : countCosts(proxyPid, requests);
  const timeout = 30_000 + Math.ceil((1000 * requests) / MIN_REQUESTS_PER_SECOND);
  const { stdout } = await promisify(execFile)(program, args, { timeout });
  return { ...parseCsv(stdout), ...costs?.() };
}
