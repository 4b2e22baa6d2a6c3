import { once } from 'node:events';
import { connect } from 'node:net';
import type { Address } from '../../src/common/address.js';

/** Those of `addresses` that accept a connection, as even a frozen server's port does. */
export async function listening(addresses: readonly Address[]): Promise<Address[]> {
  const open: Address[] = [];
  for (const address of addresses) {
    const socket = connect(address);
    try {
      await once(socket, 'connect');
      open.push(address);
    } catch (error) {
      // A reset comes from a server that was killed between our SYN and its accept.
      if (!['ECONNREFUSED', 'ECONNRESET'].includes((error as NodeJS.ErrnoException).code ?? '')) throw error;
    } finally {
      socket.destroy();
    }
  }
  return open;
}
