import { Redis } from 'ioredis';
import type { Address } from '../../src/common/address.js';
import { KEY_COUNT, keyName, VALUE_BYTES } from './workloads.js';

const BATCH = 1000;
const VALUE = 'x'.repeat(VALUE_BYTES);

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
  // The commands are rejected as well.
  client.on('error', () => {});
  try {
    return await use(client);
  } finally {
    client.disconnect();
  }
}

/** Tries enough keys to reach every bucket. */
export function takesWrites(address: Address): Promise<boolean> {
  return withClient(address, async (client) => {
    await Promise.all(Array.from({ length: 100 }, (_, index) => client.set(keyName(index), VALUE)));
    return true;
  });
}

/** Writes every key through a contender and reads it back, so that each GET hits and each cache is full. */
export function warm(address: Address): Promise<void> {
  return withClient(address, async (client) => {
    for (let first = 0; first < KEY_COUNT; first += BATCH) {
      const keys = Array.from({ length: Math.min(BATCH, KEY_COUNT - first) }, (_, i) => keyName(first + i));
      await Promise.all(keys.map((key) => client.set(key, VALUE)));
      const values = await Promise.all(keys.map((key) => client.get(key)));
      const wrong = values.findIndex((value) => value !== VALUE);
      if (wrong >= 0) throw new Error(`GET ${keys[wrong]} gave ${values[wrong]}`);
    }
  });
}
