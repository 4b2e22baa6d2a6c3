/** Measures `keyferry bucket drain`. docs/reference/benchmarks.md has the figures. */

import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { text } from 'node:stream/consumers';
import { MAIN } from '../support/cli.js';
import { Deployment } from '../support/deployment.js';
import { peakMemoryMb } from './proc.js';

const CASES = [
  { keys: 100_000, perGroup: 1 },
  { keys: 1_000_000, perGroup: 1 },
  { keys: 1_000_000, perGroup: 4 },
];
const STEP = 20_000;
const OWN_KEY_PREFIX = 'keyferry:v1:members:';

const FILL = `for i = ARGV[1], ARGV[1] + ${STEP - 1} do
  local group = 'key:' .. math.floor(i / ARGV[2])
  if ARGV[3] == 'locator' then redis.call('SET', 'loc:' .. group, 'bucket-1')
  else redis.call('SET', ARGV[2] == '1' and group or i .. '{' .. group .. '}', string.rep('x', 64)) end
end`;
const HELD_KEY = `local batch = redis.call('HMGET', '${OWN_KEY_PREFIX}batch', 'phase', 'shard-keys')
return batch[1] == 'holding' and string.sub(batch[2], 5, 4 + struct.unpack('>I4', batch[2]))`;

/**
 * Sends a command on a key of each batch as soon as the batch begins, and so measures the longest possible
 * waits.
 */
async function probe(deployment, proxy, isOver) {
  const locator = await deployment.connect((await deployment.master('locator')).address);
  const client = await proxy.connect();
  const waits = [];
  while (!isOver()) {
    const [, key] = await locator.pipeline([
      ['XREAD', 'BLOCK', 200, 'STREAMS', `${OWN_KEY_PREFIX}log`, '$'],
      ['EVAL', HELD_KEY, 0],
    ]);
    if (key === null) continue;
    const start = performance.now();
    // A command that is sent before the proxy has heard of the batch does not wait, so a second command
    // follows.
    await client.call('EXISTS', key);
    await client.call('EXISTS', key);
    waits.push(performance.now() - start);
  }
  return waits.sort((a, b) => a - b);
}

async function measure({ keys, perGroup }) {
  const deployment = await Deployment.start('multi', { replicas: 1, sentinels: 3, downAfterMs: 30_000 });
  try {
    for (let first = 0; first < keys; first += STEP) {
      await Promise.all(
        ['locator', 'bucket-1'].map((name) =>
          deployment.direct(name, 'EVAL', FILL, 0, first, perGroup, name),
        ),
      );
    }
    const proxies = await Promise.all([0, 1, 2].map(() => deployment.proxyProcess()));
    await Promise.all(['locator', 'bucket-1'].map((name) => deployment.direct(name, 'WAIT', 1, 0)));

    const start = performance.now();
    const mover = spawn(
      process.execPath,
      [MAIN, 'bucket', 'drain', 'bucket-1', '--json', ...deployment.sentinelFlags],
      { stdio: ['ignore', 'pipe', 'ignore'] },
    );
    let peakMb = 0;
    const sampler = setInterval(() => {
      try {
        peakMb = peakMemoryMb(mover.pid);
      } catch {
        // The mover has just exited.
      }
    }, 100);
    const [output, waits, seconds] = await Promise.all([
      text(mover.stdout),
      probe(deployment, proxies[0], () => mover.exitCode !== null),
      once(mover, 'exit').then(() => (performance.now() - start) / 1000),
    ]);
    clearInterval(sampler);

    const arrived =
      (await deployment.direct('bucket-2', 'DBSIZE')) + (await deployment.direct('bucket-3', 'DBSIZE'));
    if (mover.exitCode !== 0 || arrived !== keys)
      throw new Error(`${arrived} of ${keys} keys arrived: ${output}`);
    const at = (share) => waits[Math.ceil(share * waits.length) - 1].toFixed(0);
    return `${Math.round(keys / seconds)} keys/s; wait p50 ${at(0.5)} ms, p99 ${at(0.99)} ms, of ${waits.length}; mover's peak ${peakMb.toFixed(0)} MB`;
  } finally {
    await deployment.stop();
  }
}

for (const it of CASES) console.log(`${it.keys} keys, ${it.perGroup} to a shard key: ${await measure(it)}`);
