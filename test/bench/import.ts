/** Times `keyferry import` into three buckets. The arguments are numbers of keys. */

import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { formatAddress } from '../../src/common/address.js';
import { MAIN } from '../support/cli.js';
import { Deployment } from '../support/deployment.js';
import { startTopology } from '../support/topology.js';
import { peakMemoryMb } from './proc.js';

const VALUE_BYTES = 64;
const SAMPLE_MS = 50;

/** Records the peak memory of the process and of each of its Redis servers. */
function sample(pid, peaks) {
  try {
    peaks.set(pid, peakMemoryMb(pid));
    for (const child of readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').match(/\d+/g) ?? []) {
      if (readFileSync(`/proc/${child}/comm`, 'utf8').startsWith('redis'))
        peaks.set(child, peakMemoryMb(Number(child)));
    }
  } catch {
    // A process has just exited, so its previous sample is kept.
  }
}

async function measure(keys, source) {
  const deployment = await Deployment.start('multi');
  try {
    const flags = [
      ...source,
      ...deployment.sentinelFlags,
      '--mode',
      'multi',
      '--bucket-name',
      deployment.buckets.join(','),
    ];
    const startedAt = performance.now();
    const child = spawn(process.execPath, [MAIN, 'import', ...flags], {
      stdio: ['ignore', 'ignore', 'pipe'],
    });
    const peaks = new Map();
    const sampler = setInterval(() => sample(child.pid, peaks), SAMPLE_MS);
    let log = '';
    child.stderr.on('data', (text) => {
      log += text;
      if (!child.killed && log.includes('The snapshot is in')) child.kill('SIGINT');
    });
    const [status] = await once(child, 'close');
    const seconds = (performance.now() - startedAt) / 1000;
    clearInterval(sampler);

    const sizes = await Promise.all(deployment.buckets.map((bucket) => deployment.direct(bucket, 'DBSIZE')));
    const arrived = sizes.reduce((a, b) => a + b);
    if (status !== 0 || arrived !== keys)
      throw new Error(`status ${status}, ${arrived} of ${keys} keys:\n${log}`);
    const own = peaks.get(child.pid);
    const servers = [...peaks.values()].reduce((a, b) => a + b) - own;
    const count = (number) => Math.round(number).toLocaleString('en-US');
    const cells = [
      `\`${source[0]}\``,
      count(keys),
      seconds.toFixed(1),
      count(keys / seconds),
      `${count(own)} MB`,
      `${count(servers)} MB`,
    ];
    console.log(`| ${cells.join(' | ')} |`);
  } finally {
    await deployment.stop();
  }
}

const given = process.argv.slice(2);
if (given.some((text) => !/^[1-9]\d*$/.test(text))) {
  console.error('usage: npm run bench:import -- [KEYS ...]');
  process.exit(1);
}

console.log('| source | keys | seconds | keys a second | peak memory of keyferry | of its private servers |');
console.log('| --- | --- | --- | --- | --- | --- |');
for (const keys of given.length > 0 ? given.map(Number) : [100_000, 1_000_000]) {
  const redisConfig = ['enable-debug-command yes', 'repl-diskless-sync-delay 0'];
  const source = await startTopology({ replicas: 0, sentinels: 1, downAfterMs: 60_000, redisConfig });
  try {
    const [node] = source.nodes('bucket-1');
    await node.call('DEBUG', 'POPULATE', keys, 'key', VALUE_BYTES);
    await node.call('SAVE');
    await measure(keys, ['--rdb', join(node.folder, 'dump.rdb')]);
    await measure(keys, ['--replicaof', formatAddress(node.address)]);
  } finally {
    await source.stop();
  }
}
