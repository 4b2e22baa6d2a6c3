import { type ClusterTopology, startCluster as startShards } from '../../src/tools/dev/cluster.js';
import type { Driver } from '../../src/tools/dev/driver.js';
import { processDriver } from '../../src/tools/dev/process-driver.js';
import { startTopology as start, type Topology, type TopologyOptions } from '../../src/tools/dev/topology.js';

export type { RedisNode, Topology, TopologyOptions } from '../../src/tools/dev/topology.js';

/** The driver that KEYFERRY_TEST_DRIVER names. */
export async function testDriver(): Promise<Driver> {
  const name = process.env.KEYFERRY_TEST_DRIVER || 'processes';
  if (name === 'processes') return processDriver;
  // The driver is imported on demand, because testcontainers takes most of a second to load.
  if (name === 'containers') return (await import('./containers.js')).containerDriver();
  throw new Error(`KEYFERRY_TEST_DRIVER is "${name}"; it must be "processes" or "containers"`);
}

export async function startTopology(options: TopologyOptions = {}): Promise<Topology> {
  return start({ ...options, driver: options.driver ?? (await testDriver()) });
}

export async function startCluster(options: TopologyOptions = {}): Promise<ClusterTopology> {
  return startShards({ ...options, driver: options.driver ?? (await testDriver()) });
}
