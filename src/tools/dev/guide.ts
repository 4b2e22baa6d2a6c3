import { formatAddress, type ListenAddress } from '../../common/address.js';
import type { ClusterTopology } from './cluster.js';
import type { DevTopology } from './settings.js';
import type { RedisNode, Topology } from './topology.js';

function connectFlags(address: ListenAddress): string {
  if ('path' in address) return `-s ${address.path}`;
  const isDefaultHost = ['', '0.0.0.0', '::', '127.0.0.1'].includes(address.host);
  return isDefaultHost ? `-p ${address.port}` : `-h ${address.host} -p ${address.port}`;
}

const cli = (address: ListenAddress): string => `redis-cli ${connectFlags(address)}`;
const describe = (node: RedisNode): string => `${formatAddress(node.address)} (pid ${node.pid})`;

const row = (name: string, text: string): string => `  ${name.padEnd(10)} ${text}`;
export const STOP_HINT = 'Ctrl-C stops everything and deletes the data.';

function groupRow(name: string, [master, ...replicas]: readonly RedisNode[]): string {
  return row(name, `master ${describe(master as RedisNode)}, replica ${replicas.map(describe).join(', ')}`);
}

function introLines(proxy: ListenAddress, rows: readonly string[]): string[] {
  return [
    '',
    `keyferry is ready on ${formatAddress(proxy)}`,
    '',
    ...rows,
    '',
    'In another terminal, use it like one Redis server:',
    `  ${cli(proxy)} SET 'name{user1}' Ada`,
    `  ${cli(proxy)} GET 'name{user1}'`,
    `  redis-benchmark ${connectFlags(proxy)} -t set,get -r 10000 -q`,
  ];
}

function counterLines(proxy: ListenAddress, meanwhile: string): string[] {
  return [
    '',
    `Keep a counter running, and ${meanwhile} meanwhile. No number is skipped or repeated:`,
    `  ${cli(proxy)} -r 300 -i 0.1 INCR 'visits{user1}'`,
  ];
}

/** Returns text that lists the running servers, and commands to paste into another terminal. */
export function guide(proxy: ListenAddress, topology: Topology, names: DevTopology): string {
  const { buckets, locator, sentinels } = names;
  const masterOf = (name: string): RedisNode => topology.nodes(name)[0] as RedisNode;
  const groups = locator === undefined ? buckets : [...buckets, locator];
  const lines = introLines(proxy, [
    ...groups.map((name) => groupRow(name, topology.nodes(name))),
    row('Sentinels', sentinels.map(formatAddress).join(', ')),
  ]);
  if (locator !== undefined) {
    lines.push(
      '',
      'Ask the locator which bucket holds the key:',
      `  ${cli(masterOf(locator).address)} GET loc:user1`,
    );
  }
  lines.push(
    ...counterLines(proxy, 'fail over its bucket'),
    ...sentinels.slice(0, 1).map((sentinel) => {
      const bucket =
        locator === undefined ? buckets[0] : `"$(${cli(masterOf(locator).address)} GET loc:user1)"`;
      return `  ${cli(sentinel)} SENTINEL FAILOVER ${bucket}`;
    }),
    '',
  );
  return lines.join('\n');
}

export function clusterGuide(
  proxy: ListenAddress,
  cluster: ClusterTopology,
  buckets: readonly string[],
): string {
  // Of three shards with equal shares, the second has the slot of user1, which is 8106.
  const [master, replica] = cluster.nodes(buckets[1] as string) as [RedisNode, RedisNode];
  const rows = buckets.map((name) => groupRow(cluster.shardName(name), cluster.nodes(name)));
  return [
    ...introLines(proxy, rows),
    ...counterLines(proxy, 'fail over its shard or move its slots'),
    `  ${cli(replica.address)} CLUSTER FAILOVER`,
    `  redis-cli --cluster reshard ${formatAddress(master.address)}`,
    '',
  ].join('\n');
}

export function httpGuide(address: ListenAddress, https: boolean): string {
  const scheme = https ? 'https' : 'http';
  if ('path' in address)
    return `Over HTTP:\n  curl --unix-socket ${address.path} ${scheme}://localhost/info\n`;
  const host = ['0.0.0.0', '::'].includes(address.host) ? '127.0.0.1' : address.host;
  const url = `${scheme}://${formatAddress({ host, port: address.port })}`;
  return [
    `Watch it on the status page, ${url}/, or use it over HTTP:`,
    `  curl ${url}/set -d '{"key": "greeting", "value": "hello"}'`,
    `  curl ${url}/get/greeting`,
    '',
  ].join('\n');
}
