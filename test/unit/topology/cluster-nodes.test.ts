import { expect, test } from 'vitest';
import { mergeReports, parseNodes } from '../../../src/topology/cluster-nodes.js';

const host = '127.0.0.1';
const master = (id, port, epoch, flags = '', slots = '0-16383') =>
  `${id} ${host}:${port}@1 ${flags}master - 0 0 ${epoch} connected ${slots}\n`;
const replica = (id, port, of, epoch, flags = '') =>
  `${id} ${host}:${port}@1 ${flags}slave ${of} 0 0 ${epoch} connected\n`;

test('a failover between the answers of a replica and its master leaves the shard a master', () => {
  const reports = [
    replica('b', 2, 'a', 1, 'myself,') + master('a', 1, 1),
    replica('a', 1, 'b', 4, 'myself,') + master('b', 2, 4),
  ].map((text) => parseNodes(text, { host, port: 0 }));
  for (const order of [reports, reports.toReversed()]) {
    const { nodes, owners } = mergeReports(order);
    expect([owners[0]?.id, nodes.get('a').masterId]).toEqual(['b', 'b']);
  }
});
