import { once } from 'node:events';
import { createServer } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { Cluster } from '../../../src/topology/cluster.js';
import { Deployment } from '../../support/deployment.js';
import { httpProxy, metricsOf } from '../../support/http.js';
import { log } from '../../support/settings.js';

const host = '127.0.0.1';
const master = (id, port, epoch, flags = '', slots = '0-16383') =>
  `${id} ${host}:${port}@1 ${flags}master - 0 0 ${epoch} connected ${slots}\n`;
const replica = (id, port, of, epoch, flags = '') =>
  `${id} ${host}:${port}@1 ${flags}slave ${of} 0 0 ${epoch} connected\n`;

/**
 * Starts a fake node that answers CLUSTER NODES with its `nodes`, and refuses everything else. A real node cannot be
 * made to be out of date.
 */
async function scriptedNode() {
  const node = { port: 0, nodes: '' };
  const server = createServer((socket) => {
    socket.on('error', () => {});
    socket.on('data', (data) => {
      for (const command of String(data)
        .split(/^\*\d+\r\n/m)
        .slice(1)) {
        const isAsked = /nodes/i.test(command) && node.nodes !== '';
        socket.write(isAsked ? `$${node.nodes.length}\r\n${node.nodes}\r\n` : '-ERR unknown command\r\n');
      }
    });
  });
  await once(server.listen(0, host), 'listening');
  onTestFinished(() => void server.close());
  node.port = server.address().port;
  return node;
}

test('a master gives way to one with a lower epoch only when it has failed', async () => {
  const [a, b] = [await scriptedNode(), await scriptedNode()];
  const seeds = [{ host, port: a.port }];
  const cluster = new Cluster({ seeds, access: {}, clientName: 'test', waitMs: 1000, maxHeldBytes: 1, log });
  onTestFinished(() => cluster.close());
  a.nodes = master('a', a.port, 9, 'myself,') + replica('b', b.port, 'a', 9);
  await cluster.start();
  const [bucket] = cluster.active;

  a.nodes = '';
  b.nodes = master('b', b.port, 8, 'myself,') + replica('a', a.port, 'b', 8);
  await cluster.refresh();
  expect(bucket.master.port).toBe(a.port);

  b.nodes = master('b', b.port, 8, 'myself,') + master('a', a.port, 7, 'fail,', '');
  await cluster.refresh();
  expect(bucket.master.port).toBe(b.port);
});

test('the probes and metrics answer before any node has', async () => {
  const { port } = await scriptedNode();
  const deployment = new Deployment('cluster');
  onTestFinished(() => deployment.clear());
  const flags = ['--mode=cluster', '--listen-addr=127.0.0.1:0', `--redis-addr=${host}:${port}`];
  const proxy = await httpProxy(deployment, flags, { instead: true, ready: false });
  expect(await proxy.http('GET /readyz')).toMatchObject({ status: 503, json: { status: 'starting' } });
  expect(await metricsOf(proxy)).toMatchObject({ workers: 1, clients: 0 });
});
