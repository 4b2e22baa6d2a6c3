/** Measures commands whose keys must first be brought into one bucket. docs/reference/benchmarks.md has the figures. */
import { parseArgs } from 'node:util';
import { Deployment } from '../support/deployment.js';
import { repaired } from '../support/locator.js';

const { values } = parseArgs({ options: { replicas: { type: 'string', default: '0,1' } } });
const SIZES = [10_000, 1_000_000];
const STEP = 10_000;
const [ONE_CLIENT_COMMANDS, WARM_UP_COMMANDS, CONCURRENT_COMMANDS, CLIENTS] = [300, 2000, 10_000, 50];

/**
 * Writes keys or their locations. Key i goes to bucket i % 3 + 1. ARGV holds the first i, and the bucket's
 * name or an empty string for the locator.
 */
const FILL = `for i = ARGV[1], ARGV[1] + ${STEP - 1} do
  local bucket = 'bucket-' .. i % 3 + 1
  if ARGV[2] == '' then redis.call('SET', 'loc:key:' .. i, bucket)
  elseif ARGV[2] == bucket then redis.call('SET', 'key:' .. i, string.rep('x', 64)) end
end`;

let made = 0;

/** Creates pairs of new keys, with the two keys of each pair in different buckets. */
async function pairs(deployment, client, count) {
  const all = Array.from({ length: count }, () => [`from:${++made}`, `to:${made}`]);
  const bucketOf = (i, side) => `bucket-${((i + side * (1 + ((i >> 2) % 2))) % 3) + 1}`;
  await deployment.direct(
    'locator',
    'MSET',
    ...all.flatMap((pair, i) => pair.flatMap((key, side) => [`loc:${key}`, bucketOf(i, side)])),
  );
  await client.call('MSET', ...all.flat().flatMap((key) => [key, key.padEnd(64)]));
  return all;
}

/** Returns each command's time in milliseconds, sorted, and the commands a second. */
async function rename(deployment, clients, count) {
  const all = await pairs(deployment, clients[0], count);
  const [waiting, times, start] = [[...all], [], performance.now()];
  await Promise.all(
    clients.map(async (client) => {
      for (let pair = waiting.pop(); pair !== undefined; pair = waiting.pop()) {
        const sentAt = performance.now();
        await client.call('RENAME', ...pair);
        times.push(performance.now() - sentAt);
      }
    }),
  );
  const rate = (1000 * count) / (performance.now() - start);
  const found = await clients[0].call('MGET', ...all.map(([, to]) => to));
  if (found.some((value, i) => value !== all[i][0].padEnd(64)))
    throw new Error('a renamed key has the wrong value');
  return { times: times.sort((a, b) => a - b), rate };
}

async function measure(keys, replicas) {
  const deployment = await Deployment.start('multi', { replicas, sentinels: 1, downAfterMs: 30_000 });
  try {
    for (let first = 0; first < keys; first += STEP)
      await Promise.all(
        ['', ...deployment.buckets].map((name) =>
          deployment.direct(name || 'locator', 'EVAL', FILL, 0, first, name),
        ),
      );
    const [proxy] = await Promise.all([deployment.proxyProcess(), deployment.proxyProcess()]);
    await repaired(deployment, 300_000);
    const clients = await Promise.all(Array.from({ length: CLIENTS }, () => proxy.connect()));
    await rename(deployment, clients, WARM_UP_COMMANDS);
    const alone = await rename(deployment, clients.slice(0, 1), ONE_CLIENT_COMMANDS);
    const together = await rename(deployment, clients, CONCURRENT_COMMANDS);
    const at = ({ times }, share) => times[Math.ceil(share * times.length) - 1].toFixed(1);
    return (
      `one client: p50 ${at(alone, 0.5)} ms, p99 ${at(alone, 0.99)} ms; ` +
      `${CLIENTS} clients: ${Math.round(together.rate)} commands/s, p50 ${at(together, 0.5)} ms, p99 ${at(together, 0.99)} ms`
    );
  } finally {
    await deployment.stop();
  }
}

for (const replicas of values.replicas.split(',').map(Number))
  for (const keys of SIZES)
    console.log(`${keys} keys, ${replicas} replicas: ${await measure(keys, replicas)}`);
