/** Measures auto-gc under a steady stream of short-lived keys. docs/reference/benchmarks.md has the method and the figures. */
import { execFile } from 'node:child_process';
import { connect } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs, promisify } from 'node:util';
import { Deployment } from '../support/deployment.js';
import { cpuMicroseconds, peakMemoryMb } from './proc.js';

const { values } = parseArgs({
  options: { seconds: { type: 'string', default: '200' }, order: { type: 'string', default: 'no,yes' } },
});
const SECONDS = Number(values.seconds);
const [KEYS_A_SECOND, LIFE_SECONDS, TICK_MS] = [10_000, 10, 10];
/** Throughput is measured from this time on, when cleaning has begun to remove locations. */
const STEADY_SECONDS = 80;
const REPORT_SECONDS = 20;

/**
 * Writes new keys at a fixed rate, without waiting for replies. The returned function stops the writes, and
 * returns the rate of the replies.
 */
function stream(address) {
  const socket = connect(address);
  const start = performance.now();
  let [sent, answered] = [0, 0];
  socket.on('data', (chunk) => {
    if (chunk.includes('-')) throw new Error(`the stream got an error: ${chunk}`);
    answered += chunk.length / '+OK\r\n'.length;
  });
  const timer = setInterval(() => {
    let text = '';
    for (const due = ((performance.now() - start) * KEYS_A_SECOND) / 1000; sent < due; sent++) {
      const key = `session:${String(sent).padStart(12, '0')}`;
      text += `*4\r\n$5\r\nSETEX\r\n$${key.length}\r\n${key}\r\n$2\r\n${LIFE_SECONDS}\r\n$1\r\nx\r\n`;
    }
    socket.write(text);
  }, TICK_MS);
  return () => {
    clearInterval(timer);
    socket.destroy();
    return (1000 * answered) / (performance.now() - start);
  };
}

/** Runs GETs of known keys from 50 clients as fast as they are answered, until `end`. Returns their rate. */
async function throughput({ host, port }, end) {
  const requests = 100_000;
  const args = ['-h', host, '-p', port, '-q', '-r', 10_000, '-c', 50, '-n', requests].map(String);
  const [start, run] = [
    performance.now(),
    (test) => promisify(execFile)('redis-benchmark', [...args, '-t', test]),
  ];
  let done = 0;
  for (; performance.now() < end; done += requests) await run(done === 0 ? 'set' : 'get');
  return (1000 * done) / (performance.now() - start);
}

async function measure(autoGc) {
  const deployment = await Deployment.start('multi');
  try {
    const proxy = await deployment.proxyProcess(['--auto-gc', autoGc]);
    const pids = [proxy.child.pid, ...deployment.masterNames.map((name) => deployment.node(name).pid)];
    const cpu = () => pids.reduce((sum, pid) => sum + cpuMicroseconds(pid), 0);
    const start = performance.now();
    const stop = stream(proxy.address);
    const sizes = [];
    const timer = setInterval(
      async () => sizes.push(await deployment.direct('locator', 'DBSIZE')),
      REPORT_SECONDS * 1000,
    );

    await sleep((STEADY_SECONDS - REPORT_SECONDS) * 1000);
    const cpuBefore = cpu();
    await sleep(REPORT_SECONDS * 1000);
    const cores = (cpu() - cpuBefore) / (REPORT_SECONDS * 1e6);
    const rate = await throughput(proxy.address, start + SECONDS * 1000 + 500);
    clearInterval(timer);
    console.log(
      `auto-gc ${autoGc}: stream ${Math.round(stop())} keys/s on ${cores.toFixed(2)} cores; others ${Math.round(rate)} commands/s; ` +
        `proxy's peak ${peakMemoryMb(proxy.child.pid).toFixed(0)} MB; locations every ${REPORT_SECONDS} s: ${sizes.join(' ')}`,
    );
    return rate;
  } finally {
    await deployment.stop();
  }
}

const rates = { yes: [], no: [] };
for (const autoGc of values.order.split(',')) rates[autoGc].push(await measure(autoGc));
const mean = (list) => list.reduce((sum, rate) => sum + rate, 0) / list.length;
console.log(`throughput with auto-gc: ${(mean(rates.yes) / mean(rates.no)).toFixed(3)} of that without`);
