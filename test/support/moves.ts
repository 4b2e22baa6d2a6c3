import { execFile } from 'node:child_process';
import { pino } from 'pino';
import { expect } from 'vitest';
import { proxyOptionsFromArgs } from '../../src/cli/proxy-options.js';
import { withSite } from '../../src/moves/admin.js';
import { Deployment, MAIN } from './deployment.js';
import { until } from './poll.js';

/** Three buckets behind three proxies. The caller stops `deployment`. */
export async function startScene({ topology = {}, flags = [] } = {}) {
  const deployment = await Deployment.start('multi', topology);
  const proxies = await Promise.all([0, 1, 2].map(() => deployment.proxy(flags)));
  return { deployment, proxies, client: await proxies[0].connect() };
}

/** Runs a test on a scene of its own. */
export const onScene = (options, test) => async () => {
  const scene = await startScene(options);
  try {
    await test(scene);
  } finally {
    await scene.deployment.stop();
  }
};

/** Runs an operation of src/moves/operations in this process. */
export function operate(deployment, operation, flags = []) {
  const options = proxyOptionsFromArgs([...deployment.flags, ...flags], pino({ level: 'silent' }));
  return withSite(options, options.sharding, operation);
}

/** Runs the built command line against the deployment. */
export const keyferry = (deployment, ...args) => runCommand(MAIN, deployment, args);

export function runCommand(main, deployment, args) {
  return new Promise((resolve) => {
    execFile(process.execPath, [main, ...args, ...deployment.sentinelFlags], (error, stdout, stderr) =>
      resolve({
        code: error?.code ?? 0,
        stdout,
        stderr,
        json: args.includes('--json') && JSON.parse(stdout),
      }),
    );
  });
}

export const names = (prefix, count) => Array.from({ length: count }, (_, i) => `${prefix}${i}`);

export const locationOf = (deployment, shardKey) => deployment.direct('locator', 'GET', `loc:${shardKey}`);

export const sizes = (deployment, buckets = deployment.buckets) =>
  Promise.all(buckets.map((name) => deployment.direct(name, 'DBSIZE')));

/** The buckets that hold a key of this name in database 0. */
export async function holders(deployment, key) {
  const counts = await Promise.all(deployment.buckets.map((name) => deployment.direct(name, 'EXISTS', key)));
  return deployment.buckets.filter((_, i) => counts[i] === 1);
}

/** Puts keys in a bucket, with their locations, as a proxy would have. */
export async function fill(deployment, bucket, keys, value = '0') {
  const shardKeyOf = (key) => /\{(.+?)\}/.exec(key)?.[1] ?? key;
  await deployment.direct('locator', 'MSET', ...keys.flatMap((key) => [`loc:${shardKeyOf(key)}`, bucket]));
  await deployment.direct(bucket, 'MSET', ...keys.flatMap((key) => [key, value]));
}

export const batchIsOver = (deployment) =>
  until(async () => (await deployment.direct('locator', 'EXISTS', 'keyferry:v1:members:batch')) === 0, {
    what: 'the batch to be over',
    timeout: 30_000,
  });

/**
 * Counts on the keys through all the proxies. Each key has one writer, which goes from proxy to proxy and reads
 * what it wrote through the next. So any lost, doubled or stale value shows at once, and is kept in `faults`.
 */
export async function startLoad(proxies, keys, { writers = 3, width = 8 } = {}) {
  const faults = [];
  const counts = new Map(keys.map((key) => [key, 0]));
  let rounds = 0;
  let running = true;

  async function write(own) {
    const clients = await Promise.all(proxies.map((proxy) => proxy.connect()));
    for (let turn = 0; running; turn++, rounds++) {
      const some = [
        ...new Set(Array.from({ length: width }, (_, i) => own[(turn * width + i) % own.length])),
      ];
      const written = await clients[turn % clients.length].pipeline(
        some.flatMap((key) => [
          ['INCR', key],
          ['GET', key],
        ]),
      );
      const read = await clients[(turn + 1) % clients.length].pipeline([['MGET', ...some]]);
      for (const [i, key] of some.entries()) {
        const expected = counts.get(key) + 1;
        const seen = [written[2 * i], written[2 * i + 1], read[0][i] ?? read[0]];
        if (seen.some((value) => Number(value) !== expected)) faults.push({ key, expected, seen });
        counts.set(key, typeof seen[0] === 'number' ? seen[0] : expected - 1);
      }
    }
  }
  const shares = Array.from({ length: Math.min(writers, keys.length) }, (_, w) =>
    keys.filter((_, i) => i % writers === w),
  );
  const done = Promise.all(shares.map(write));
  done.catch(() => {});
  const goOn = () => {
    const goal = rounds + 4 * shares.length;
    return Promise.race([done, until(() => rounds >= goal, { what: 'the load to go on', timeout: 30_000 })]);
  };
  await goOn();

  return {
    faults,
    /** Lets it run a little longer, stops it, and checks every value. */
    async verify() {
      await goOn();
      running = false;
      await done;
      expect(faults.slice(0, 5)).toEqual([]);
      const values = await (await proxies[0].connect()).call('MGET', ...keys);
      expect(values.map(Number)).toEqual(keys.map((key) => counts.get(key)));
    },
  };
}
