// Runs plain jobs, delayed jobs, and flows whose children are in other queues than their parent.
import assert from 'node:assert/strict';
import { appendFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { setTimeout as sleep } from 'node:timers/promises';
import { FlowProducer, Queue, QueueEvents, QueueEventsProducer, Worker } from 'bullmq';

const DELAY_MS = 300;
const NAMES = ['mail', 'sms', 'report'];
const { hostname, port } = new URL(process.env.REDIS_URL);
const options = { connection: { host: hostname, port: Number(port) } };
const range = (length) => Array.from({ length }, (_, i) => i);

async function work(job) {
  appendFileSync(process.env.RUNS_FILE, `${job.data.n}\n`);
  const children = Object.values(await job.getChildrenValues());
  return children.reduce((sum, value) => sum + value, job.data.n * 2);
}

const queues = NAMES.map((name) => new Queue(name, options));
const events = NAMES.map((name) => new QueueEvents(name, options));
const workers = [...NAMES, ...NAMES].map((name) => new Worker(name, work, options));
const flows = new FlowProducer(options);
const parts = [...workers, ...events, ...queues, flows];
for (const part of parts) {
  part.setMaxListeners(0);
  part.on('error', (problem) => {
    console.error(problem);
    process.exit(1);
  });
}
await Promise.all(parts.map((part) => part.waitUntilReady()));

// QueueEvents is ready before it has begun to read, and misses what happens in between, also with no proxy.
for (const [i, name] of NAMES.entries()) {
  const producer = new QueueEventsProducer(name, options);
  let heard = false;
  events[i].once('probe', () => {
    heard = true;
  });
  while (!heard) {
    await producer.publishEvent({ eventName: 'probe' });
    await sleep(20);
  }
  await producer.close();
}

async function expectResult(queue, job, result) {
  assert.equal(await job.waitUntilFinished(events[queue], 20_000), result);
  const stored = await queues[queue].getJob(job.id);
  assert.equal(stored?.returnvalue, result);
  return stored;
}

async function single(n) {
  const delay = n % 2 === 0 ? 0 : DELAY_MS;
  const stored = await expectResult(n % 3, await queues[n % 3].add('job', { n }, { delay }), n * 2);
  if (delay > 0) assert.ok(stored.processedOn - stored.timestamp >= delay, `job ${n} ran before its time`);
}

async function flow(first) {
  const [parent, ...children] = NAMES.map((queueName, i) => ({
    name: 'step',
    queueName,
    data: { n: first + i },
  }));
  const { job } = await flows.add({ ...parent, children });
  await expectResult(0, job, (3 * first + 3) * 2);
}

const half = Number(process.env.JOBS) / 2;
await Promise.all([...range(half).map(single), ...range(half / 3).map((i) => flow(half + 3 * i))]);
for (const queue of queues) {
  const counts = await queue.getJobCounts('completed', 'failed', 'active', 'delayed');
  assert.deepEqual(counts, { completed: (2 * half) / 3, failed: 0, active: 0, delayed: 0 });
}
await Promise.all(parts.map((part) => part.close()));
console.log(`passed: BullMQ ${createRequire(import.meta.url)('bullmq/package.json').version}`);
