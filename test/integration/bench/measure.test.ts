import { describe, expect, it, onTestFinished } from 'vitest';
import { measure } from '../../bench/measure.js';
import { pickCores } from '../../bench/proc.js';
import { WORKLOADS } from '../../bench/workloads.js';
import { startTopology } from '../../support/topology.js';

const [set] = WORKLOADS;

describe.runIf(process.platform === 'linux')('a measurement', () => {
  it('gives results for a working server, and fails on error replies', async () => {
    const topology = await startTopology({ buckets: ['a'], replicas: 0, sentinels: 1 });
    onTestFinished(() => topology.stop());
    const master = await topology.master('a');
    const run = {
      address: master.address,
      proxyPid: process.pid,
      workload: set,
      requests: 2000,
      core: pickCores().rest,
    };

    const sample = await measure(run);
    expect(sample.perSecond).toBeGreaterThan(0);
    expect(sample.p99Ms).toBeGreaterThanOrEqual(sample.p50Ms);
    expect(sample.cpuUs).toBeGreaterThan(0);
    expect(sample.systemCalls).toBeGreaterThan(0);

    await master.call('CONFIG', 'SET', 'maxmemory', 1);
    await expect(measure(run)).rejects.toThrow('OOM');
  });
});
