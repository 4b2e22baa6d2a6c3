/** Checks the servers before keys are moved or deleted. The checks change nothing. */
import { randomBytes } from 'node:crypto';
import type { Redis } from 'ioredis';
import { bytesOf } from '../common/bytes.js';
import { OperatorError } from '../common/errors.js';
import { formatBytes } from '../common/format-bytes.js';
import { infoField, keyspaceOf } from '../common/info.js';
import { quote } from '../common/quote.js';
import { atMost } from '../common/wait.js';
import { areOneServer, askIdentity } from '../routing/locator/bucket-aliases.js';
import { Lua } from '../routing/locator/lua.js';
import type { MemoryReport } from '../routing/locator/memory-sampler.js';
import type { Bucket } from '../topology/bucket.js';
import { isAclDenial, MAX_MODULE_KEY_BYTES, movesInPieces } from './big-key.js';
import { RUN_IF_EXISTS } from './big-key-scripts.js';
import { existingKeys, measure, totalOf } from './bucket-scripts.js';
import { footprintOf, noRoomError, peakOverheadOf, readMemory, usableRoom } from './capacity.js';
import type { Deployment } from './deployment.js';
import { explainFailure, locatorAsBucketError, sameServerError } from './refusals.js';
import type { Transfer } from './transfer.js';

/** How long a node that is not available gets to say whether it is a replica. */
const INFO_TIMEOUT_MS = 500;

/**
 * Returns the dump of a small key, if the first SCAN page has one. It also tries UNLINK and DUMP, to test the
 * user's rights. ARGV: database, a name that no key has.
 */
const SAMPLE_DUMP = new Lua<Buffer | null>(
  `
redis.call('SELECT', ARGV[1])
redis.call('UNLINK', ARGV[2])
redis.call('DUMP', ARGV[2])
for _, name in ipairs(redis.call('SCAN', 0, 'COUNT', 50)[2]) do
  local small = function(samples) return (redis.call('MEMORY', 'USAGE', name, 'SAMPLES', samples) or 0) < 16384 end
  if small(5) and small(0) then return redis.call('DUMP', name) end
end`,
  'bytes',
);

/**
 * Tests whether the server can read a dump. RESTORE parses an expired dump but stores nothing. ARGV:
 * database, a name that no key has, a dump or ''.
 */
const TRY_RESTORE = new Lua<null>(`
redis.call('SELECT', ARGV[1])
redis.call('UNLINK', ARGV[2])
if ARGV[3] ~= '' then redis.call('RESTORE', ARGV[2], 1, ARGV[3], 'ABSTTL') end`);

/**
 * Returns INFO replication of the node that Sentinel names as master, even if the node is not usable. Returns
 * '' if the node does not answer.
 */
async function replicationOf({ topology }: Deployment, bucket: Bucket): Promise<string> {
  let info = '';
  const ask = async (): Promise<void> => {
    info = await topology.control(bucket).runOnce((redis) => redis.info('replication'));
  };
  await atMost(INFO_TIMEOUT_MS, ask());
  return info;
}

/**
 * Throws if the bucket's node is a replica of the locator or of another bucket. A former master that
 * replicates its own bucket's new master passes, because it is only failing over.
 */
async function assertNoReplica(deployment: Deployment, bucket: Bucket): Promise<void> {
  const info = await replicationOf(deployment, bucket);
  if (infoField(info, 'role') !== 'slave') return;
  const others = [deployment.locator.server, ...deployment.registry.buckets].filter(
    (other) => other !== bucket,
  );
  const infos = await Promise.all(others.map((other) => replicationOf(deployment, other)));
  const master = others.find(
    (_, i) =>
      infoField(infos[i] as string, 'role') === 'master' &&
      infoField(infos[i] as string, 'master_replid') === infoField(info, 'master_replid'),
  );
  if (master !== undefined)
    throw new OperatorError(
      `${quote(bucket.name)} is a replica of ${quote(master.name)}, and has no keys of its own`,
    );
}

/**
 * Throws an OperatorError if two of the buckets are one server, or if a bucket is the locator or a replica of
 * another bucket. It sends nothing while every bucket has a master. It neither waits for nor checks a bucket
 * that is down, so call it after `MoverConnections.connect`. Call it before a batch is given key names,
 * because undoing the batch deletes those keys.
 */
export async function assertDistinct(deployment: Deployment, buckets: readonly Bucket[]): Promise<void> {
  const distinct = [...new Set(buckets)];
  for (const bucket of distinct) {
    if (bucket.gone || (bucket.available && bucket.identity?.runId)) continue;
    await askIdentity(bucket);
    if (!bucket.available) await assertNoReplica(deployment, bucket);
    else if (!bucket.identity?.runId)
      throw new OperatorError(
        `cannot tell which server ${quote(bucket.name)} is, since it does not answer INFO. The Redis user needs +info`,
      );
  }
  for (const [i, bucket] of distinct.entries()) {
    if (bucket !== deployment.locator.server && areOneServer(bucket, deployment.locator.server))
      throw locatorAsBucketError(bucket);
    const first = distinct.find((other, j) => j < i && areOneServer(other, bucket));
    if (first !== undefined) throw sameServerError(first, bucket);
  }
}

/** Runs `assertDistinct` on every bucket, waiting for the masters as a command would. */
export async function assertDistinctMasters(
  deployment: Deployment,
  buckets: readonly Bucket[],
): Promise<void> {
  await assertDistinct(deployment, buckets);
  await Promise.all(buckets.map((bucket) => bucket.whenAvailable()));
  await assertDistinct(deployment, buckets);
}

function onBoth<T>(
  { topology }: Deployment,
  from: Bucket,
  to: Bucket,
  work: (source: Redis, target: Redis) => Promise<T>,
): Promise<T> {
  return topology.control(from).run((source) =>
    topology.control(to).run((target) =>
      work(source, target).catch(async (error: unknown) => {
        throw await explainFailure(error, { bucket: from, redis: source }, { bucket: to, redis: target });
      }),
    ),
  );
}

/**
 * Throws unless `to` has the databases and can read the dumps of `from`, and both let this user run a move's
 * commands. `databases` defaults to the databases in which `from` has keys.
 */
export function assertCompatible(
  deployment: Deployment,
  from: Bucket,
  to: Bucket,
  databases?: readonly number[],
): Promise<void> {
  return onBoth(deployment, from, to, async (source, target) => {
    const used = databases ?? [...keyspaceOf(await source.info('keyspace')).keys()];
    if (used.length === 0) return;
    const args = [Math.max(...used), randomBytes(16).toString('hex')];
    await TRY_RESTORE.run(target, [], [...args, (await SAMPLE_DUMP.run(source, [], args)) ?? '']);
  });
}

export const memoryIn = ({ topology }: Deployment, bucket: Bucket): Promise<MemoryReport> =>
  topology.control(bucket).run(readMemory);

/** Throws if one of the keys is too big to move in one step, and of a type that cannot move in pieces. */
export function assertMovable(
  { topology }: Deployment,
  from: Bucket,
  names: readonly string[],
): Promise<void> {
  return topology.control(from).run(async (redis) => {
    const sizes = await measure(redis, names);
    const large = names.filter((_, i) => (sizes[i]?.bytes ?? 0) > MAX_MODULE_KEY_BYTES);
    for (const { name, db } of await existingKeys(redis, large)) {
      const key = bytesOf(name);
      const reply = await RUN_IF_EXISTS.run(redis, [], [db, key, 'TYPE', key]).catch((error: unknown) =>
        isAclDenial(error) ? null : Promise.reject(error),
      );
      if (reply === null || movesInPieces(String(reply[0]))) continue;
      if (totalOf(await measure(redis, [name], db)).bytes > MAX_MODULE_KEY_BYTES)
        throw new OperatorError(
          `${quote(key)} cannot move: its type ${quote(String(reply[0]))} is a module's, and it takes more than ${formatBytes(MAX_MODULE_KEY_BYTES)}`,
        );
    }
  });
}

/**
 * Throws what `transfer` would throw for this plan, as far as that can be known beforehand. A dry run calls
 * this in place of `transfer`. A real run with `replace` calls this before the batch is given the key names,
 * because undoing the batch would delete the copies that were to be replaced.
 */
export async function assertTransferable(deployment: Deployment, plan: Transfer): Promise<void> {
  const { from, to, names, db, allowEviction } = plan;
  await assertDistinctMasters(deployment, [from, to]);
  const [size, keys] = await onBoth(deployment, from, to, (source) =>
    Promise.all([measure(source, names, db).then(totalOf), existingKeys(source, names)]),
  );
  if (size.keys === 0) return;
  const memory = await memoryIn(deployment, to);
  const need = footprintOf(size) + peakOverheadOf(size.bytes);
  if (need > usableRoom(memory, allowEviction)) throw noRoomError(need, new Map([[to.name, memory]]));
  await assertCompatible(
    deployment,
    from,
    to,
    db === undefined ? [...new Set(keys.map((key) => key.db))] : [db],
  );
  if (size.bytes > MAX_MODULE_KEY_BYTES) await assertMovable(deployment, from, names);
}
