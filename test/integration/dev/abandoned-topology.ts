// Run by clean-up.test.ts: starts a topology, prints what it consists of, and never stops it.
import { dirname } from 'node:path';
import { startTopology } from '../../support/topology.js';

const topology = await startTopology({ buckets: ['a'], sentinels: 1 });
const nodes = [...topology.nodes('a'), ...topology.sentinels];
await nodes[1].freeze();
console.log(
  JSON.stringify({ addresses: nodes.map((node) => node.address), folder: dirname(nodes[0].folder) }),
);
process.stdin.on('data', () => {
  throw new Error('uncaught, as the test asked');
});
