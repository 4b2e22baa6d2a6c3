import { randomInt } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { OperatorError } from '../../common/errors.js';

// The range avoids 6379 and 26379, and lies below the ephemeral ports of Linux (32768) and macOS (49152). An
// outgoing connection could take an ephemeral port while its server is down.
const FIRST_PORT = 10_000;
const END_PORT = 26_000;
const ATTEMPTS = 100;

export interface PortLease {
  readonly port: number;
  release(): void;
}

/**
 * Picks a free TCP port, and keeps other topologies from using it until it is released, even while its server is down.
 * The lock is the UDP port of the same number, which works across processes and is freed when this process ends.
 */
export async function leasePort(host: string): Promise<PortLease> {
  for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
    const port = randomInt(FIRST_PORT, END_PORT);
    const lock = createSocket('udp4').unref();
    try {
      await once(lock.bind(port, '127.0.0.1'), 'listening');
      const probe = createServer();
      await once(probe.listen(port, host), 'listening');
      probe.close();
      return { port, release: () => lock.close() };
    } catch (error) {
      lock.close();
      if ((error as NodeJS.ErrnoException).code !== 'EADDRINUSE') throw error;
    }
  }
  throw new OperatorError(`Found no free port on ${host} between ${FIRST_PORT} and ${END_PORT}`);
}
