import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { afterAll, afterEach, beforeAll, beforeEach, expect, onTestFinished } from 'vitest';
import { formatAddress } from '../../src/common/address.js';
import { hashSlot } from '../../src/routing/cluster/hash-slot.js';
import { nodeId } from '../../src/tools/dev/cluster.js';
import { parseNodes } from '../../src/topology/cluster-nodes.js';
import { range } from './commands.js';
import { Deployment } from './deployment.js';
import { until } from './poll.js';
import { RespError } from './resp.js';

export const slotOf = (tag) => hashSlot(Buffer.from(tag), 0, tag.length);

/** Shard keys whose slots are in this range. */
export function tagsIn(first, last, count) {
  const tags = new Map();
  for (let i = 0; tags.size < count; i++) {
    const slot = slotOf(`t${i}`);
    if (slot >= first && slot <= last) tags.set(slot, `t${i}`);
  }
  return [...tags.values()];
}

/** One cluster for all the tests of a suite. Each test starts with no data and a new proxy. */
export class Scene {
  deployment: Deployment;
  proxy;
  client;

  constructor(options = {}) {
    beforeAll(async () => {
      this.deployment = await Deployment.start('cluster', options);
    });
    beforeEach(async () => {
      this.proxy = await this.deployment.proxy();
      this.client = await this.proxy.connect();
      await this.client.call('FLUSHALL');
    });
    afterEach(async () => {
      await this.deployment.clear();
      expect(this.proxy.logs.filter(({ stack }) => stack !== undefined)).toEqual([]);
    });
    afterAll(() => this.deployment.stop());
  }

  masters() {
    return Promise.all(this.deployment.buckets.map((name) => this.deployment.topology.master(name)));
  }

  /** The live master that says it has the slot of this shard key. */
  async ownerOf(tag) {
    const slot = slotOf(tag);
    for (const node of this.deployment.topology.all.filter(({ live }) => live)) {
      const self = parseNodes(await node.call('CLUSTER', 'NODES'), node.address).find(({ own }) => own);
      if (self.slots.some(([first, last]) => first <= slot && slot <= last)) return node;
    }
    throw new Error(`no master has slot ${slot}`);
  }

  /** Opens the move of a shard key's slot, by hand. It is finished at the end of the test at the latest. */
  async beginMove(tag, target = undefined) {
    const slot = slotOf(tag);
    const [masters, from] = [await this.masters(), await this.ownerOf(tag)];
    const to = target ?? masters.find((node) => node !== from);
    await to.call('CLUSTER', 'SETSLOT', slot, 'IMPORTING', nodeId(from));
    await from.call('CLUSTER', 'SETSLOT', slot, 'MIGRATING', nodeId(to));

    const migrate = (...keys) =>
      from.call('MIGRATE', to.address.host, to.address.port, '', 0, 10_000, 'KEYS', ...keys);
    const close = async () => {
      const keys = await from.call('CLUSTER', 'GETKEYSINSLOT', slot, 100_000);
      if (keys.length > 0) await migrate(...keys);
      await to.call('CLUSTER', 'SETSLOT', slot, 'NODE', nodeId(to));
      for (const node of new Set([from, ...masters])) {
        // A master that has heard of the loss of its last slot is a replica by now.
        await node.call('CLUSTER', 'SETSLOT', slot, 'NODE', nodeId(to)).catch((problem) => {
          if (!problem.message.includes('only with masters')) throw problem;
        });
      }
    };
    let closing: Promise<void> | undefined;
    const finish = () => (closing ??= close());
    onTestFinished(finish);
    return { from, to, migrate, finish };
  }

  async move(tag, target = undefined) {
    await (await this.beginMove(tag, target)).finish();
  }

  /** Moves the lowest slots of one master to another, with redis-cli. */
  async reshard(from, to, slots) {
    const cli = (...args) => promisify(execFile)('redis-cli', ['--cluster', ...args]);
    const address = formatAddress(to.address);
    await until(() => cli('check', address), { what: 'the nodes to agree' });
    const ends = ['--cluster-from', nodeId(from), '--cluster-to', nodeId(to)];
    // Few keys at a time keep each slot half moved for longer.
    await cli(
      'reshard',
      address,
      ...ends,
      '--cluster-slots',
      String(slots),
      '--cluster-pipeline',
      '3',
      '--cluster-yes',
    );
  }
}

const BOTH = "redis.call('INCR', KEYS[1]) return redis.call('INCR', KEYS[2])";

/** Ways to take the keys a and b from n - 1 to n. Each is a list of commands with their replies. */
const STEPS = [
  (a, b, n) => [
    [['INCR', a], n],
    [['INCR', b], n],
    [['GET', a], `${n}`],
  ],
  (a, b, n) => [
    [
      ['MGET', a, b],
      [`${n - 1}`, `${n - 1}`],
    ],
    [['MSET', a, n, b, n], 'OK'],
    [['GET', b], `${n}`],
  ],
  (a, b, n) => [
    [['MULTI'], 'OK'],
    [['INCR', a], 'QUEUED'],
    [['INCR', b], 'QUEUED'],
    [['EXEC'], [n, n]],
  ],
  (a, b, n) => [[['EVAL', BOTH, 2, a, b], n]],
];

/**
 * Clients that each count on keys of their own, in pipelines and in steps, and know every reply beforehand. So an
 * error, or a write that is lost, doubled or out of order, ends up in the faults that `stop` gives.
 */
export async function startLoad(proxy, tags) {
  const faults = [];
  const rounds = [0, 0, 0, 0];
  let stopped = false;
  const check = (command, reply, expected) => {
    if (JSON.stringify(reply) === JSON.stringify(expected)) return;
    faults.push(
      `${command.join(' ')}: ${reply instanceof RespError ? reply.message : reply}, not ${expected}`,
    );
  };
  const send = async (client, exchanges) => {
    const replies = await client.pipeline(exchanges.map(([command]) => command));
    for (const [i, [command, expected]] of exchanges.entries()) check(command, replies[i], expected);
  };

  const pipelined = (steps) => async (client, pairs, n) => {
    const exchanges = range(4).flatMap((i) =>
      pairs.flatMap(([a, b], j) => steps[(i + j) % steps.length](a, b, n + i + 1)),
    );
    await send(client, [...exchanges, [['MGET', ...pairs.map(([a]) => a)], pairs.map(() => `${n + 4}`)]]);
    return n + 4;
  };
  const stepwise = async (client, pairs, n) => {
    for (const [a, b] of pairs) for (const exchange of STEPS[2](a, b, n + 1)) await send(client, [exchange]);
    return n + 1;
  };
  const watching = async (client, pairs, n) => {
    for (const [a, b] of pairs) {
      // A move of the keys or a new master aborts the transaction.
      for (let result = null; result === null; ) {
        await send(client, [
          [['WATCH', a, b], 'OK'],
          [['GET', a], `${n}`],
        ]);
        result = (await client.pipeline([['MULTI'], ['INCR', a], ['INCR', b], ['EXEC']])).at(-1);
        if (result !== null) check(['EXEC after WATCH', a], result, [n + 1, n + 1]);
      }
    }
    return n + 1;
  };

  const workers = [pipelined([STEPS[0]]), pipelined(STEPS), stepwise, watching].map(async (round, who) => {
    const client = await proxy.connect();
    const pairs = tags.map((tag) => [`a${who}{${tag}}`, `b${who}{${tag}}`]);
    await client.call('MSET', ...pairs.flat().flatMap((key) => [key, 0]));
    let n = 0;
    for (; !stopped && faults.length === 0; rounds[who]++) n = await round(client, pairs, n);
    await send(client, [[['MGET', ...pairs.flat()], pairs.flat().map(() => `${n}`)]]);
  });
  const ended = Promise.all(workers).catch((problem) => faults.push(problem.message));
  const anotherRound = () => {
    const before = [...rounds];
    return until(() => faults.length > 0 || rounds.every((count, who) => count > before[who]), {
      timeout: 30_000,
    });
  };
  await anotherRound();
  return {
    async stop() {
      await anotherRound();
      stopped = true;
      await ended;
      return faults.slice(0, 5);
    },
  };
}

/** Follows a scan from `cursor` to its end. */
export async function scanFrom(client, cursor = '0', between = async () => {}) {
  const keys = new Set();
  for (let calls = 0, at = cursor; calls === 0 || at !== '0'; calls++) {
    expect(calls).toBeLessThan(300);
    const [next, found] = await client.call('SCAN', at, 'COUNT', 50);
    for (const key of found) keys.add(key);
    at = next;
    await between(keys);
  }
  return keys;
}
