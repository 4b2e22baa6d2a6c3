import { setTimeout as sleep } from 'node:timers/promises';
import { range } from './commands.js';
import { until } from './poll.js';
import { RespError } from './resp.js';

const SHOWN_FAULTS = 5;

/** Runs loops that each repeat a round of commands until `stop`, and records each wrong reply as a fault. */
export class Load {
  readonly faults = [];
  private readonly loops = [];
  private running = true;

  /** Starts a loop. `finalCheck` runs after its last round. An exception ends the loop, and is recorded as a fault. */
  add(round, finalCheck = async () => {}) {
    const loop = { rounds: 0, failed: false };
    const work = async () => {
      for (; this.running; loop.rounds++) await round(loop.rounds);
      await finalCheck();
    };
    loop.done = work().catch((error) => {
      loop.failed = true;
      this.faults.push(error.message);
    });
    this.loops.push(loop);
    return this;
  }

  /** Sends `exchanges`, a list of `[command, expected reply]`, as one pipeline, and checks the replies. */
  async exchange(client, exchanges) {
    const replies = await client.pipeline(exchanges.map(([command]) => command));
    for (const [i, [command, expected]] of exchanges.entries()) this.check(command, replies[i], expected);
  }

  check(command, reply, expected) {
    const [got, wanted] = [JSON.stringify(reply), JSON.stringify(expected)];
    if (got !== wanted) this.faults.push(`${command.join(' ')}: ${got}, not ${wanted}`);
  }

  /** Resolves when every loop has done this many more rounds. */
  async progress(rounds = 4) {
    const goals = this.loops.map((loop) => loop.rounds + rounds);
    await until(() => this.loops.every((loop, i) => loop.failed || loop.rounds >= goals[i]), {
      timeout: 45_000,
      what: 'the load to go on',
    });
    return this;
  }

  /** Lets the loops run a little longer, stops them, and returns the first faults. */
  async stop() {
    await this.progress().finally(() => {
      this.running = false;
    });
    await Promise.all(this.loops.map(({ done }) => done));
    return this.faults.slice(0, SHOWN_FAULTS);
  }
}

let nextCounter = 0;

/**
 * Starts clients that each increment a counter of their own. The load also counts writes by their outcome, and measures
 * the longest pause.
 */
export async function countPerClient(proxies, clientsEach = 2) {
  const load = Object.assign(new Load(), {
    acknowledged: 0,
    lost: 0,
    doubled: 0,
    errors: [],
    longestPauseMs: 0,
  });
  for (const client of await Promise.all(
    proxies.flatMap((proxy) => range(clientsEach).map(() => proxy.connect())),
  )) {
    const command = ['INCR', `counter:${nextCounter++}`];
    let last = 0;
    /** The number of increments since the last successful one that may or may not have run. */
    let uncertain = 0;
    load.add(async () => {
      const sentAt = performance.now();
      for (const reply of await client.pipeline(Array(8).fill(command))) {
        load.check(command, reply, last + 1);
        if (reply instanceof RespError) {
          load.errors.push(reply.message);
          if (reply.message.includes('outcome of the command is unknown')) uncertain++;
          continue;
        }
        load.acknowledged++;
        load.lost += Math.max(last + 1 - reply, 0);
        load.doubled += Math.max(reply - (last + 1 + uncertain), 0);
        [last, uncertain] = [reply, 0];
      }
      load.longestPauseMs = Math.max(load.longestPauseMs, performance.now() - sentAt);
      await sleep(2);
    });
  }
  return load.progress();
}

/**
 * Increments the keys through all the proxies. Each key has one writer, which goes from proxy to proxy and reads what
 * it wrote through the next, so a lost, doubled or stale value shows at once.
 */
export async function countAcrossProxies(proxies, keys, { writers = 3, width = 8 } = {}) {
  const load = new Load();
  const counts = new Map(keys.map((key) => [key, 0]));
  for (const writer of range(Math.min(writers, keys.length))) {
    const own = keys.filter((_, i) => i % writers === writer);
    const clients = await Promise.all(proxies.map((proxy) => proxy.connect()));
    const round = async (turn) => {
      const some = [...new Set(range(width).map((i) => own[(turn * width + i) % own.length]))];
      for (const key of some) counts.set(key, counts.get(key) + 1);
      await load.exchange(
        clients[turn % clients.length],
        some.flatMap((key) => [
          [['INCR', key], counts.get(key)],
          [['GET', key], `${counts.get(key)}`],
        ]),
      );
      await load.exchange(clients[(turn + 1) % clients.length], [
        [['MGET', ...some], some.map((key) => `${counts.get(key)}`)],
      ]);
    };
    load.add(round, async () => {
      const values = await clients[0].call('MGET', ...own);
      for (const [i, key] of own.entries()) load.check(['MGET', key], Number(values[i]), counts.get(key));
    });
  }
  return load.progress();
}

const INCREMENT_BOTH = "redis.call('INCR', KEYS[1]) return redis.call('INCR', KEYS[2])";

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
  (a, b, n) => [[['EVAL', INCREMENT_BOTH, 2, a, b], n]],
];

/**
 * Starts clients that each increment a pair of keys for every shard key in `tags`: in pipelines, step by step, and with
 * WATCH.
 */
export async function countInSlots(proxy, tags) {
  const load = new Load();
  const pipelined = (steps) => async (client, pairs, n) => {
    const exchanges = range(4).flatMap((i) =>
      pairs.flatMap(([a, b], j) => steps[(i + j) % steps.length](a, b, n + i + 1)),
    );
    await load.exchange(client, [
      ...exchanges,
      [['MGET', ...pairs.map(([a]) => a)], pairs.map(() => `${n + 4}`)],
    ]);
    return n + 4;
  };
  const stepwise = async (client, pairs, n) => {
    for (const [a, b] of pairs)
      for (const exchange of STEPS[2](a, b, n + 1)) await load.exchange(client, [exchange]);
    return n + 1;
  };
  const watching = async (client, pairs, n) => {
    for (const [a, b] of pairs) {
      // A move of the keys or a new master aborts the transaction.
      for (let result = null; result === null; ) {
        await load.exchange(client, [
          [['WATCH', a, b], 'OK'],
          [['GET', a], `${n}`],
        ]);
        result = (await client.pipeline([['MULTI'], ['INCR', a], ['INCR', b], ['EXEC']])).at(-1);
        if (result !== null) load.check(['EXEC after WATCH', a], result, [n + 1, n + 1]);
      }
    }
    return n + 1;
  };

  for (const [who, round] of [pipelined([STEPS[0]]), pipelined(STEPS), stepwise, watching].entries()) {
    const client = await proxy.connect();
    const pairs = tags.map((tag) => [`a${who}{${tag}}`, `b${who}{${tag}}`]);
    const keys = pairs.flat();
    await client.call('MSET', ...keys.flatMap((key) => [key, 0]));
    let n = 0;
    load.add(
      async () => {
        n = await round(client, pairs, n);
      },
      () => load.exchange(client, [[['MGET', ...keys], keys.map(() => `${n}`)]]),
    );
  }
  return load.progress();
}
