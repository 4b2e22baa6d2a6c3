import { pino } from 'pino';
import { withDeployment } from '../../src/admin/connect.js';
import { proxyOptionsFromArgs } from '../../src/cli/options-from-args.js';
import { until } from './poll.js';

/** Runs an operation of src/admin in this process. */
export function operate(deployment, operation, flags = []) {
  const options = proxyOptionsFromArgs([...deployment.flags, ...flags], pino({ level: 'silent' }));
  return withDeployment(options, options.sharding, operation);
}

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
