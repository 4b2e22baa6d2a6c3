/** Measures what the fallback costs while Redis is healthy, its durable writes, and a replay. */
import { execFile } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { commandLine, count } from '../chaos/flags.js';
import { Deployment } from '../support/deployment.js';
import { until } from '../support/poll.js';

const CLIENTS = 50;
const PIPELINE = 16;
const VALUE = 'v'.repeat(64);

const { keys, mode, dir } = commandLine('bench:fallback')
  .options({
    keys: { ...count('keys', 'Keys to write and replay'), default: 100_000 },
    mode: { choices: ['single', 'multi'], default: 'single', describe: 'Multi mode has three buckets' },
    dir: { type: 'string', default: tmpdir(), describe: 'A folder on the disk to measure' },
  })
  .parseSync();

const report = (what, figure) => console.log(`${what.padEnd(44)}${figure}`);
const perSecond = (rate) => `${Math.round(rate).toLocaleString('en-US')} a second`;

async function throughput({ address }, test) {
  const load = ['-c', CLIENTS, '-P', PIPELINE, '-n', 3 * keys, '-r', keys, '-d', VALUE.length, '-t', test];
  const args = ['-h', address.host, '-p', address.port, ...load, '--csv'].map(String);
  const { stdout } = await promisify(execFile)('redis-benchmark', args);
  return Number(stdout.trim().split('\n').at(-1).split('"')[3]);
}

async function writeAll(proxy) {
  const clients = await Promise.all(Array.from({ length: CLIENTS }, () => proxy.connect()));
  const startedAt = performance.now();
  let next = 0;
  await Promise.all(
    clients.map(async (client) => {
      while (next < keys) {
        const length = Math.min(PIPELINE, keys - next);
        const replies = await client.pipeline(
          Array.from({ length }, () => ['SET', `new:${next++}`, VALUE, 'EX', '3600']),
        );
        const refusal = replies.find((reply) => reply !== 'OK');
        if (refusal !== undefined) throw new Error(`a write was refused: ${refusal.message}`);
      }
    }),
  );
  return keys / ((performance.now() - startedAt) / 1000);
}

const deployment = await Deployment.start(mode);
const folder = mkdtempSync(join(dir, 'keyferry-'));
try {
  const plain = await deployment.proxyProcess();
  const proxy = await deployment.proxyProcess(['--fallback-dir', folder, '--failover-wait', '2s']);
  for (const [name, each] of Object.entries({ off: plain, on: proxy })) {
    // The first round gives the keys their locations, and warms the proxy up.
    await throughput(each, 'set');
    for (const test of ['set', 'get'])
      report(
        `${test.toUpperCase()} with Redis healthy, fallback ${name}`,
        perSecond(await throughput(each, test)),
      );
  }

  const masters = deployment.buckets.map((bucket) => deployment.node(bucket));
  const client = await proxy.connect();
  const shows = (field) =>
    until(async () => (await client.call('INFO', 'fallback')).includes(`fallback_${field}\r`), {
      timeout: 300_000,
    });
  for (const master of masters) await master.call('FLUSHALL').then(() => master.kill());
  await shows(`buckets:${masters.length}`);
  report('Durable writes in fallback', perSecond(await writeAll(proxy)));

  await Promise.all(masters.map((master) => master.restart()));
  const startedAt = performance.now();
  await shows('state:standby');
  report(
    `Replay of ${keys.toLocaleString('en-US')} keys`,
    `${((performance.now() - startedAt) / 1000).toFixed(1)} s`,
  );
  const sizes = await Promise.all(masters.map((master) => master.call<number>('DBSIZE')));
  const arrived = sizes.reduce((a, b) => a + b);
  if (arrived !== keys) throw new Error(`${arrived} of ${keys} keys arrived`);
} finally {
  await deployment.stop();
  rmSync(folder, { recursive: true });
}
