import { once } from 'node:events';
import type { Address } from '../common/address.js';
import type { RunningProxy } from '../options.js';
import { guide } from './guide.js';
import { startTopology } from './topology.js';

export interface DevTopology {
  readonly sentinels: Address[];
  readonly buckets: string[];
  readonly locator: string | undefined;
}

export interface DevOptions {
  readonly mode: 'single' | 'multi';
  readonly startProxy: (topology: DevTopology) => Promise<RunningProxy>;
  readonly stop: AbortSignal;
  /** Takes text without its last newline. */
  readonly print: (text: string) => void;
}

const CLOSE_DEADLINE_MS = 1000;

/** Runs a throwaway topology with a proxy in front, and resolves once `stop` has closed both. */
export async function runDev({ mode, startProxy, stop, print }: DevOptions): Promise<void> {
  if (stop.aborted) return;
  const stopped = once(stop, 'abort');
  const buckets = mode === 'multi' ? ['bucket-1', 'bucket-2', 'bucket-3'] : ['bucket-1'];
  const locator = mode === 'multi' ? 'locator' : undefined;

  print('Starting Redis and Sentinel on loopback...');
  const topology = await startTopology({ buckets, locator, replicas: 1, sentinels: 3 });
  try {
    if (stop.aborted) return;
    const sentinels = topology.sentinels.map((sentinel) => sentinel.address);
    const proxy = await startProxy({ sentinels, buckets, locator });
    try {
      await Promise.race([proxy.ready, stopped]);
      if (stop.aborted) return;
      print(guide(proxy.address, topology, { sentinels, buckets, locator }));
      await stopped;
    } finally {
      await proxy.close(CLOSE_DEADLINE_MS);
    }
  } finally {
    await topology.stop();
  }
}
