/** Measures failovers, and the proxy's memory under hard use. docs/reference/benchmarks.md has the figures. */

import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { connect } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { commandLine, count, someOf } from '../chaos/flags.js';
import { Deployment } from '../support/deployment.js';
import { BUCKET, LONG_FAILOVER_WAIT, MANUAL_FAILOVER } from '../support/failover.js';
import { countPerClient } from '../support/load.js';
import { until } from '../support/poll.js';
import { encode } from '../support/resp.js';
import { peakMemoryMb, residentMemoryMb } from './proc.js';

const MB = 1024 * 1024;
const REPLICATED = { replicas: 1, sentinels: 3 };

const times = (length, make) => Promise.all(Array.from({ length }, make));
const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];
const spread = (values) =>
  `median ${Math.round(median(values))} ms, longest ${Math.round(Math.max(...values))} ms`;
const megabytes = (value) => `${Math.round(value)} MB`;

async function timed(work) {
  const start = performance.now();
  await work();
  return performance.now() - start;
}

async function plannedFailovers(deployment, runs = 20) {
  const proxies = await times(3, () => deployment.proxyProcess());
  const total = { acknowledged: 0, lost: 0, doubled: 0, errors: 0 };
  const pauses = [];
  for (let run = 0; run < runs; run++) {
    const counters = await countPerClient(proxies, 4);
    await deployment.topology.failover(BUCKET);
    await counters.progress();
    await deployment.topology.settled(BUCKET);
    await counters.stop();
    const { lost, doubled, errors } = counters;
    const outcome = { acknowledged: counters.acknowledged, lost, doubled, errors: errors.length };
    for (const name of Object.keys(total)) total[name] += outcome[name];
    pauses.push(counters.longestPauseMs);
  }
  const counts = Object.entries(total).map(([name, sum]) => `${sum} ${name}`);
  const within = pauses.filter((pause) => pause <= 1500).length;
  return `${counts.join(', ')}; pause ${spread(pauses)}, within 1.5 s in ${within} of ${runs}`;
}

/**
 * Measures the time from the first Sentinel's announcement of the new master to the reply to a waiting write.
 */
async function resumption(deployment, how, revive, runs = 5) {
  const proxy = await deployment.proxyProcess(LONG_FAILOVER_WAIT);
  const client = await proxy.connect();
  const delays = [];
  for (let run = 0; run < runs; run++) {
    const listeners = await Promise.all(
      deployment.sentinels.map(({ address }) => deployment.connect(address)),
    );
    for (const listener of listeners) await listener.call('SUBSCRIBE', '+promoted-slave');
    const announced = Promise.any(listeners.map((listener) => listener.read().then(() => performance.now())));
    const master = await deployment.master(BUCKET);

    proxy.logs.length = 0;
    await master[how]();
    await until(() => proxy.logs.some(({ msg }) => msg === 'holding commands'));
    await client.call('INCR', 'n');
    delays.push(performance.now() - (await announced));

    for (const listener of listeners) listener.close();
    await master[revive]();
    await deployment.topology.settled(BUCKET);
  }
  return `${spread(delays)}, in ${runs} runs`;
}

async function unreadReplies(deployment) {
  const proxy = await deployment.proxyProcess();
  const [nonReader, other] = await times(2, () => proxy.connect());
  await other.call('SET', 'large', Buffer.alloc(MB));
  // Small replies come first, because they raise the client's limit on commands in flight. That is the worst
  // case.
  await nonReader.pipeline(Array(1000).fill(['GET', 'missing']));
  nonReader.socket.pause();
  nonReader.send(...Array(3000).fill(['GET', 'large']));
  const delays = [];
  for (const end = performance.now() + 5000; performance.now() < end; await sleep(5)) {
    delays.push(await timed(() => other.call('GET', 'missing')));
  }
  return `peak ${megabytes(peakMemoryMb(proxy.child.pid))}; another client's GET: ${spread(delays)}`;
}

/**
 * Sends a request and counts the reply's bytes without keeping them, so that this process adds little time.
 */
function exchange(socket, request, replySize) {
  return new Promise((resolve) => {
    let left = replySize;
    socket.removeAllListeners('data').on('data', ({ length }) => {
      left -= length;
      if (left <= 0) resolve(undefined);
    });
    socket.write(request);
  });
}

async function largeValues(deployment, runs = 5) {
  const proxy = await deployment.proxyProcess();
  const lines = [];
  for (const [name, address] of [
    ['keyferry', proxy.address],
    ['Redis alone', (await deployment.master(BUCKET)).address],
  ]) {
    const socket = connect(address);
    const medians = [];
    for (const size of [10 * MB, 100 * MB]) {
      const set = encode(['SET', 'large', Buffer.alloc(size)]);
      const samples = [];
      while (samples.length < runs) {
        const setMs = await timed(() => exchange(socket, set, '+OK\r\n'.length));
        samples.push(
          setMs +
            (await timed(() => exchange(socket, encode(['GET', 'large']), `$${size}\r\n\r\n`.length + size))),
        );
      }
      medians.push(Math.round(median(samples)));
    }
    socket.destroy();
    lines.push(`${name} ${medians.join(' ms and ')} ms (${(medians[1] / medians[0]).toFixed(1)} times)`);
  }
  return lines.join('; ');
}

async function idleClients(deployment) {
  const proxy = await deployment.proxyProcess();
  const before = residentMemoryMb(proxy.child.pid);
  const clients = [];
  while (clients.length < 10_000) {
    clients.push(...(await times(200, () => proxy.connect())));
    await Promise.all(clients.slice(-200).map((client) => client.call('PING')));
  }
  await sleep(5000);
  const open = clients.filter(({ isClosed }) => !isClosed).length;
  return `${megabytes(residentMemoryMb(proxy.child.pid))} with ${open} connected, ${megabytes(before)} with none`;
}

async function massInsertion(deployment) {
  const { child, address } = await deployment.proxyProcess();
  const before = residentMemoryMb(child.pid);
  const cli = spawn('redis-cli', ['-h', address.host, '-p', String(address.port), '--pipe']);
  let output = '';
  cli.stdout.on('data', (text) => (output += text));
  const block = Buffer.concat(
    Array.from({ length: 10_000 }, (_, i) => encode(['SET', `key:${i}`, 'x'.repeat(64)])),
  );
  const ms = await timed(async () => {
    for (let i = 0; i < 300; i++) if (!cli.stdin.write(block)) await once(cli.stdin, 'drain');
    cli.stdin.end();
    await once(cli, 'close');
  });
  await sleep(90_000);
  const memory = `${megabytes(before)} before, peak ${megabytes(peakMemoryMb(child.pid))}, ${megabytes(residentMemoryMb(child.pid))} 90 s later`;
  return `${output.trim().split('\n').at(-1)} in ${(ms / 1000).toFixed(1)} s; ${memory}`;
}

const PARTS = {
  planned: [
    'SENTINEL FAILOVER under load through 3 proxies',
    { ...REPLICATED, ...MANUAL_FAILOVER },
    plannedFailovers,
  ],
  kill: [
    'From announcement to traffic, after a kill',
    REPLICATED,
    (deployment, runs) => resumption(deployment, 'kill', 'restart', runs),
  ],
  freeze: [
    'From announcement to traffic, after a freeze',
    REPLICATED,
    (deployment, runs) => resumption(deployment, 'freeze', 'thaw', runs),
  ],
  unread: ['3,000 unread GETs of 1 MB', {}, unreadReplies],
  large: ['SET and GET of 10 MB and of 100 MB', {}, largeValues],
  idle: ['10,000 idle clients', {}, idleClients],
  pipe: ['redis-cli --pipe with 3 million SETs', {}, massInsertion],
};

const { parts, runs } = commandLine('bench:resilience')
  .options({
    parts: someOf(Object.keys(PARTS), 'What to measure'),
    runs: count('runs', 'Repetitions of planned (20), and of kill, freeze and large (5)'),
  })
  .parseSync();

for (const name of parts) {
  const [title, topology, measure] = PARTS[name];
  const deployment = await Deployment.start('single', topology);
  try {
    console.log(`${title}: ${await measure(deployment, runs)}`);
  } finally {
    await deployment.stop();
  }
}
