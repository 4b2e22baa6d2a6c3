import { once } from 'node:events';
import { lstat, unlink } from 'node:fs/promises';
import { type AddressInfo, BlockList, connect, isIPv6, type Server } from 'node:net';
import { formatAddress, type ListenAddress } from '../common/address.js';
import { messageOf, OperatorError } from '../common/errors.js';

const BACKLOG = 4096;

const LOOPBACK = new BlockList();
LOOPBACK.addSubnet('127.0.0.0', 8);
LOOPBACK.addAddress('::1', 'ipv6');

/** Returns whether only this machine can connect. `address` must be the bound address, not a host name. */
export function isLocal(address: ListenAddress): boolean {
  return 'path' in address || LOOPBACK.check(address.host, isIPv6(address.host) ? 'ipv6' : 'ipv4');
}

/** Removes a Unix socket file on which nothing listens. A process that was killed leaves its file behind. */
async function removeIfStale(path: string): Promise<void> {
  if (!(await lstat(path).catch(() => undefined))?.isSocket()) return;
  const probe = connect(path);
  try {
    await once(probe, 'connect');
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'ECONNREFUSED') await unlink(path);
  } finally {
    probe.destroy();
  }
}

const CAUSES: Readonly<Record<string, string>> = {
  EADDRINUSE: 'the address is already in use. Stop what is listening there, or choose another address',
  EACCES: 'permission denied',
  EADDRNOTAVAIL: 'this machine has no such address',
  ENOTFOUND: 'the host name is unknown',
};

/** Starts listening, and returns the address in use. */
export async function listen(server: Server, address: ListenAddress): Promise<ListenAddress> {
  try {
    if ('path' in address) {
      await removeIfStale(address.path);
      server.listen({ path: address.path, backlog: BACKLOG });
    } else {
      server.listen({ host: address.host || undefined, port: address.port, backlog: BACKLOG });
    }
    await once(server, 'listening');
  } catch (error) {
    const cause = CAUSES[(error as NodeJS.ErrnoException).code ?? ''] ?? messageOf(error);
    throw new OperatorError(`cannot listen on ${formatAddress(address)}: ${cause}`);
  }
  if ('path' in address) return address;
  const bound = server.address() as AddressInfo;
  return { host: bound.address, port: bound.port };
}
