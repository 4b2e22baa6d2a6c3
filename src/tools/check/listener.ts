/** Checks the listen addresses and the TLS certificates. */
import { X509Certificate } from 'node:crypto';
import { lookup } from 'node:dns/promises';
import { type Address, formatAddress, type ListenAddress } from '../../common/address.js';
import { atMost } from '../../common/wait.js';
import { isLocal } from '../../server/listen.js';
import type { CheckRun } from './check-run.js';

const DAY_MS = 86_400_000;
const RENEW_DAYS = 14;

async function isExposed(address: ListenAddress, timeoutMs: number): Promise<boolean> {
  if ('path' in address) return false;
  if (address.host === '') return true;
  let host = address.host;
  const resolving = lookup(host).then((found) => {
    host = found.address;
  });
  await atMost(timeoutMs, resolving);
  return !isLocal({ host, port: address.port });
}

/**
 * Reports listen addresses that other machines can reach without a login. `masters` are the buckets' masters
 * that answered.
 */
export async function checkListeners(checkRun: CheckRun, masters: readonly Address[]): Promise<void> {
  const { listen, listenTls, http, trustClients, redisAccess, timeoutMs } = checkRun.options;
  const withoutLogin = (address: Address) =>
    checkRun.ask('redis', address, (client) => client.call('PING'), { tls: redisAccess.tls });
  const listeners = [
    { setting: 'listen-addr', address: listen, tls: listenTls, authority: 'tls-client-ca-file' },
    { setting: 'http-addr', address: http?.listen, tls: http?.tls, authority: 'http-tls-client-ca-file' },
  ];
  for (const { setting, address, tls, authority } of listeners) {
    if (address === undefined || !(await isExposed(address, timeoutMs))) continue;
    const subject = `${setting} ${formatAddress(address)}`;
    if (trustClients && setting === 'listen-addr') {
      checkRun.findings.add(
        'error',
        'trust-clients',
        subject,
        'the proxy refuses to start with trust-clients on an address that other machines can reach',
        'Listen on 127.0.0.1 or a Unix socket, or turn trust-clients off.',
      );
    }
    if (tls?.clientCa === undefined && (await Promise.all(masters.map(withoutLogin))).includes('PONG')) {
      checkRun.findings.add(
        'warning',
        'open-listener',
        subject,
        'Redis asks for no password, so anyone who can reach this address can read and change all data',
        `Set requirepass or ACL users on every server, require client certificates with ${authority}, or listen on 127.0.0.1.`,
      );
    }
  }
}

export function checkCertificates({ findings, options }: CheckRun, now = Date.now()): void {
  const certificates = {
    'tls-cert-file': options.listenTls?.cert,
    'http-tls-cert-file': options.http?.tls?.cert,
    'redis-tls-cert-file': options.redisAccess.tls?.cert,
    'sentinel-tls-cert-file': options.sentinelAccess.tls?.cert,
  };
  for (const [setting, pem] of Object.entries(certificates)) {
    if (pem === undefined) continue;
    const end = new Date(new X509Certificate(pem).validTo);
    const left = end.getTime() - now;
    if (left > RENEW_DAYS * DAY_MS) continue;
    findings.add(
      left < 0 ? 'error' : 'warning',
      'certificate-expiry',
      setting,
      `${left < 0 ? 'expired' : 'expires'} at ${end.toISOString()}`,
      'Replace the file and its key, and send the proxy SIGHUP.',
    );
  }
  for (const kind of ['redis', 'sentinel'] as const) {
    if (options[`${kind}Access`].tls?.verify !== false) continue;
    findings.add(
      'warning',
      'tls-unverified',
      `${kind}-tls-verify`,
      'is off, so the password goes to whoever answers at the address',
      `Name the authority in ${kind}-tls-ca-file, and turn it on.`,
    );
  }
}
