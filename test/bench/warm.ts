import { Redis } from 'ioredis';
import type { Address } from '../../src/common/address.js';
import { type Dataset, keyName } from './workloads.js';

const BATCH_BYTES = 64_000;

async function withClient<T>(address: Address, use: (client: Redis) => Promise<T>): Promise<T> {
  // twemproxy closes the connection on HELLO, INFO and CLIENT.
  const client = new Redis({
    ...address,
    protocol: 2,
    enableReadyCheck: false,
    disableClientInfo: true,
    retryStrategy: null,
    commandTimeout: 30_000,
    disconnectTimeout: 0,
  });
  // Connection errors can be ignored here, because they also reject the commands.
  client.on('error', () => {});
  try {
    return await use(client);
  } finally {
    client.disconnect();
  }
}

/** Writes enough keys to reach every bucket, and resolves to true if all writes succeed. */
export function takesWrites(address: Address): Promise<boolean> {
  return withClient(address, async (client) => {
    await Promise.all(Array.from({ length: 100 }, (_, index) => client.set(keyName(index), 'x')));
    return true;
  });
}

/**
 * Writes every key through a contender and then reads them back, so that each GET hits and each cache is
 * full.
 */
export function warm(address: Address, dataset: Dataset): Promise<void> {
  const value = 'x'.repeat(dataset.valueBytes);
  const batch = Math.ceil(BATCH_BYTES / dataset.valueBytes);
  const firsts = Array.from({ length: Math.ceil(dataset.keys / batch) }, (_, i) => i * batch);
  const keysFrom = (first: number): string[] =>
    Array.from({ length: Math.min(batch, dataset.keys - first) }, (_, i) => keyName(first + i));
  return withClient(address, async (client) => {
    for (const first of firsts) await Promise.all(keysFrom(first).map((key) => client.set(key, value)));
    for (const first of firsts) {
      const keys = keysFrom(first);
      const values = await Promise.all(keys.map((key) => client.get(key)));
      const wrong = values.findIndex((read) => read !== value);
      if (wrong >= 0) throw new Error(`GET ${keys[wrong]} gave ${values[wrong]?.slice(0, 100)}`);
    }
  });
}
