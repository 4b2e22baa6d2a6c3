/** Copies keys from one bucket to another, for a batch that holds them. */

import { bytesOf } from '../common/bytes.js';
import { messageOf, OperatorError } from '../common/errors.js';
import { infoField } from '../common/info.js';
import { quote } from '../common/quote.js';
import type { Bucket } from '../topology/bucket.js';
import type { MoverConnections } from './connections.js';
import { type CopyObserver, type CopyOptions, copy } from './copy.js';
import { explainFailure, locatorAsBucketError, sameServerError } from './refusals.js';
import { BIG_KEY_BYTES } from './walk.js';

/**
 * The copy waits for the target's replicas after this many bytes, or a long copy would overflow their output buffers.
 */
const MAX_UNREPLICATED_BYTES = 16 * 1024 * 1024;
/** A key of at least this size logs a warning when it is copied in one step. */
const STALLING_BYTES = 8 * BIG_KEY_BYTES;

export interface Transfer extends CopyOptions {
  readonly from: Bucket;
  readonly to: Bucket;
  readonly names: readonly string[];
}

/** The cached `run_id` behind each connection. A mover never reconnects, so the value cannot change. */
const runIds = new WeakMap<MoverConnections, Map<Bucket, string>>();

async function runIdOf(connections: MoverConnections, bucket: Bucket): Promise<string> {
  const known = runIds.get(connections) ?? new Map<Bucket, string>();
  runIds.set(connections, known);
  let runId = known.get(bucket);
  if (runId === undefined) {
    runId = infoField(await connections.run(bucket, (redis) => redis.info('server')), 'run_id') ?? '';
    known.set(bucket, runId);
  }
  return runId;
}

/**
 * Throws if any two of the source, the target and the locator are one server. It asks over the same
 * connections that will copy and delete.
 */
async function assertApart(connections: MoverConnections, from: Bucket, to: Bucket): Promise<void> {
  const [source, target, locator] = await Promise.all(
    [from, to, connections.deployment.locator.server].map((bucket) => runIdOf(connections, bucket)),
  );
  if (source === target) throw sameServerError(from, to);
  if (source === locator || target === locator) throw locatorAsBucketError(source === locator ? from : to);
}

/**
 * Copies the keys, and returns how many it copied. Calls `onProgress` whenever the copy advances, which gives
 * the batch more time. Throws an OperatorError if a retry would fail too, and also, even with no names, if
 * the two buckets are one server.
 */
export async function transfer(
  connections: MoverConnections,
  plan: Transfer,
  onProgress: () => void,
): Promise<number> {
  const { from, to, names } = plan;
  let unreplicated = 0;
  let stalling: string | undefined;
  const observer: CopyObserver = {
    target: to.name,
    async afterStep(bytes) {
      onProgress();
      stalling = undefined;
      unreplicated += bytes;
      if (unreplicated < MAX_UNREPLICATED_BYTES) return;
      unreplicated = 0;
      await connections.waitForReplicas(to);
      onProgress();
    },
    copyingWhole({ name, bytes }, reason) {
      if (bytes < STALLING_BYTES) return;
      const key = quote(bytesOf(name));
      stalling = `${key} cannot move in pieces, because ${reason}`;
      connections.deployment.log.warn({ key, bytes, reason }, 'a big key moves in one step');
    },
  };
  const work = connections.run(from, (source) =>
    connections.run(to, async (target) => {
      try {
        await assertApart(connections, from, to);
        return await copy(source, target, names, plan, observer);
      } catch (error) {
        throw await explainFailure(error, { bucket: from, redis: source }, { bucket: to, redis: target });
      }
    }),
  );
  try {
    return await work;
  } catch (error) {
    if (stalling === undefined || error instanceof OperatorError) throw error;
    // Another attempt would only stall the servers again.
    throw new OperatorError(`${stalling}, and it failed to move in one step: ${messageOf(error)}`);
  }
}
