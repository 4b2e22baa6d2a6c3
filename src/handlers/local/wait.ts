import type { Command } from '../../commands/spec.js';
import { EMPTY } from '../../common/bytes.js';
import { parseInteger } from '../../resp/bytes.js';
import { request } from '../../resp/encode.js';
import { isError } from '../../resp/frames.js';
import { firstBucket } from '../../routing/choose.js';
import { block } from '../blocked-call.js';
import type { Handler, ProxySession } from '../context.js';
import { merge } from '../fan-out/merge.js';
import { countsReply, ReplicationWait } from '../wait/replication-wait.js';

/** Long enough for a replica that is in step to acknowledge. */
const IN_TRANSACTION_MS = 100;

/** Undefined for a timeout that Redis refuses. */
function timeoutOf(text: string): number | undefined {
  const timeout = parseInteger(text);
  if (timeout === undefined || timeout < 0 || BigInt(text) + BigInt(Date.now()) >= 2n ** 63n)
    return undefined;
  return timeout === 0 ? Number.POSITIVE_INFINITY : timeout;
}

export const wait: Handler = async (session, command) =>
  (await waitFor(session, command, Number.POSITIVE_INFINITY)) ?? EMPTY;

/**
 * The result of a WAIT or WAITAOF in a transaction that has run. Redis does not block there, and its own result
 * covers only the backend connection's writes.
 */
export async function waitInTransaction(session: ProxySession, command: Command): Promise<Buffer> {
  const reply = await waitFor(session, command, IN_TRANSACTION_MS);
  return reply ?? countsReply(command.frame.args(2).map(() => 0));
}

/**
 * Each bucket that the client has written to is waited for, and the lowest counts are the answer. Undefined when the
 * client has left.
 */
async function waitFor(
  session: ProxySession,
  { frame }: Command,
  limitMs: number,
): Promise<Buffer | undefined> {
  const { router, topology } = session.context;
  const { writes } = session;
  const written = router.buckets.filter((bucket) => writes.includes(bucket));
  const buckets = written.length > 0 ? written : [firstBucket(router)];
  await writes.checkNewMasters(topology);
  // A bucket that has left the deployment is no longer the router's, and may have taken a write with it.
  const everWritten = topology.inUse.filter((bucket) => writes.includes(bucket));
  const mayBeLost = (): boolean => writes.mayBeLost(everWritten);

  const args = frame.args().slice(0, -1);
  const wanted = args.slice(1).map((arg) => parseInteger(arg.toString('latin1')) ?? 0);
  const timeout = timeoutOf(frame.text(frame.count - 1));
  const trial = timeout === undefined ? frame.bytes() : request([...args, '1']);
  const deadline = performance.now() + Math.min(timeout ?? 0, limitMs);
  const waits = buckets.map(
    (bucket) => new ReplicationWait(session, bucket, { wanted, deadline, trial, mayBeLost }),
  );

  const replies = await block(session, waits);
  if (replies === undefined) return undefined;
  const reply = merge('agg_min', replies);
  if (isError(reply)) return reply;
  if (mayBeLost()) {
    writes.reportedLost();
    return countsReply(wanted.map(() => 0));
  }
  const isConfirmed = (wanted.at(-1) as number) > 0 && waits.every(({ isSatisfied }) => isSatisfied);
  writes.waited(isConfirmed ? new Map(waits.map(({ bucket, point }) => [bucket, point])) : undefined);
  return reply;
}
