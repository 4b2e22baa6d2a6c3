import { formatAddress, type ListenAddress } from '../common/address.js';
import type { DevTopology } from './run.js';
import type { RedisNode, Topology } from './topology.js';

function connectFlags(address: ListenAddress): string {
  if ('path' in address) return `-s ${address.path}`;
  const isDefaultHost = ['', '0.0.0.0', '::', '127.0.0.1'].includes(address.host);
  return isDefaultHost ? `-p ${address.port}` : `-h ${address.host} -p ${address.port}`;
}

const cli = (address: ListenAddress): string => `redis-cli ${connectFlags(address)}`;
const describe = (node: RedisNode): string => `${formatAddress(node.address)} (pid ${node.pid})`;

/** What runs where, and commands to paste into another terminal. */
export function guide(proxy: ListenAddress, topology: Topology, names: DevTopology): string {
  const { buckets, locator, sentinels } = names;
  const masterOf = (name: string): RedisNode => topology.nodes(name)[0] as RedisNode;
  const row = (name: string, text: string): string => `  ${name.padEnd(10)} ${text}`;

  const lines = ['', `keyferry is ready on ${formatAddress(proxy)}`, ''];
  for (const name of locator === undefined ? buckets : [...buckets, locator]) {
    const replicas = topology.nodes(name).slice(1).map(describe).join(', ');
    lines.push(row(name, `master ${describe(masterOf(name))}, replica ${replicas}`));
  }
  lines.push(
    row('Sentinels', sentinels.map(formatAddress).join(', ')),
    '',
    'In another terminal, use it like one Redis server:',
    `  ${cli(proxy)} SET 'name{user1}' Ada`,
    `  ${cli(proxy)} GET 'name{user1}'`,
    `  redis-benchmark ${connectFlags(proxy)} -t set,get -r 10000 -q`,
  );
  if (locator !== undefined) {
    lines.push(
      '',
      'Ask the locator which bucket holds the key:',
      `  ${cli(masterOf(locator).address)} GET loc:user1`,
    );
  }
  lines.push(
    '',
    'Keep a counter running, and fail over its bucket meanwhile. No number is skipped or repeated:',
    `  ${cli(proxy)} -r 300 -i 0.1 INCR 'visits{user1}'`,
    ...sentinels.slice(0, 1).map((sentinel) => {
      const bucket =
        locator === undefined ? buckets[0] : `"$(${cli(masterOf(locator).address)} GET loc:user1)"`;
      return `  ${cli(sentinel)} SENTINEL FAILOVER ${bucket}`;
    }),
    '',
    'Ctrl-C stops everything and deletes the data.',
  );
  return lines.join('\n');
}
