import type { Address } from '../../common/address.js';
import type { Settings } from './settings.js';

/** A master and its replicas, as first started. */
export interface MonitoredMaster {
  readonly name: string;
  readonly master: Address;
  readonly replicas: readonly Address[];
}

const quote = (text: string): string => `"${text.replace(/["\\]/g, '\\$&')}"`;

export function quorum(settings: Settings): number {
  return Math.floor(settings.sentinels / 2) + 1;
}

/** Returns a master's options as name and value pairs, which suit both sentinel.conf and `SENTINEL SET`. */
export function monitorOptions(settings: Settings): [string, string][] {
  const options: [string, string][] = [
    ['down-after-milliseconds', String(settings.downAfterMs)],
    ['failover-timeout', String(settings.failoverTimeoutMs)],
  ];
  if (settings.redisPassword !== undefined) options.push(['auth-pass', settings.redisPassword]);
  return options;
}

function listenLines({ host, tls }: Settings, port: number, password: string | undefined): string[] {
  // `localhost` may resolve to IPv4 or IPv6. The dash makes an address optional.
  const lines = [`bind ${host === 'localhost' ? '127.0.0.1 -::1' : host}`];
  if (password !== undefined) lines.push(`requirepass ${quote(password)}`);
  if (!tls) return [...lines, `port ${port}`];
  return [
    ...lines,
    'port 0',
    `tls-port ${port}`,
    'tls-ca-cert-file ca.pem',
    'tls-cert-file cert.pem',
    'tls-key-file key.pem',
    `tls-auth-clients ${tls.requireClientCert ? 'yes' : 'optional'}`,
    'tls-replication yes',
  ];
}

export function redisConfig(settings: Settings, self: Address, master?: Address): string[] {
  const { redisPassword } = settings;
  const lines = [
    ...listenLines(settings, self.port, redisPassword),
    'save ""',
    // After a diskless sync the master may hold its stream back for a second, until the replica's next ACK.
    'repl-diskless-sync no',
    'repl-diskless-sync-delay 0',
    `replica-announce-ip ${self.host}`,
  ];
  if (redisPassword !== undefined) lines.push(`masterauth ${quote(redisPassword)}`);
  if (master) lines.push(`replicaof ${master.host} ${master.port}`);
  return [...lines, ...settings.redisConfig];
}

export function clusterConfig(settings: Settings, self: Address, busPort: number): string[] {
  return [
    'cluster-enabled yes',
    `cluster-port ${busPort}`,
    `cluster-node-timeout ${settings.downAfterMs}`,
    ...(settings.tls ? ['tls-cluster yes'] : []),
    ...redisConfig(settings, self),
  ];
}

/**
 * Returns a Sentinel's ID. The ID is derived from the port, so that each sentinel.conf can name its peers
 * before they run.
 */
const sentinelId = ({ port }: Address, rebuilds: number): string =>
  String(rebuilds * 100_000 + port).padStart(40, '0');

/**
 * Returns a sentinel.conf that lists the replicas and peers, which Sentinel would take seconds to discover.
 * Each value of `rebuilds` gives different IDs.
 */
export function sentinelConfig(
  settings: Settings,
  self: Address,
  peers: readonly Address[],
  monitored: readonly MonitoredMaster[],
  rebuilds = 0,
): string[] {
  const lines = [
    ...listenLines(settings, self.port, settings.sentinelPassword),
    `sentinel myid ${sentinelId(self, rebuilds)}`,
    `sentinel announce-ip ${self.host}`,
  ];
  if (settings.host === 'localhost') {
    lines.push('sentinel resolve-hostnames yes', 'sentinel announce-hostnames yes');
  }
  for (const { name, master, replicas } of monitored) {
    lines.push(
      `sentinel monitor ${name} ${master.host} ${master.port} ${quorum(settings)}`,
      ...monitorOptions(settings).map(([option, value]) => `sentinel ${option} ${name} ${quote(value)}`),
      ...replicas.map(({ host, port }) => `sentinel known-replica ${name} ${host} ${port}`),
      ...peers.map(
        (peer) => `sentinel known-sentinel ${name} ${peer.host} ${peer.port} ${sentinelId(peer, rebuilds)}`,
      ),
    );
  }
  return [...lines, ...settings.sentinelConfig];
}
