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

/** How long a WAIT inside a transaction waits. It is enough for a replica that is in sync to acknowledge. */
const IN_TRANSACTION_MS = 100;

/** Returns the timeout in milliseconds, or undefined for a value that Redis refuses. */
function timeoutOf(text: string): number | undefined {
  const timeout = parseInteger(text);
  if (timeout === undefined || timeout < 0 || BigInt(text) + BigInt(Date.now()) >= 2n ** 63n)
    return undefined;
  return timeout === 0 ? Number.POSITIVE_INFINITY : timeout;
}

export const wait: Handler = async (session, command) =>
  (await waitFor(session, command, Number.POSITIVE_INFINITY)) ?? EMPTY;

/**
 * Returns the result of a WAIT or WAITAOF in a transaction that has run. Redis's own result is not used:
 * Redis does not block inside a transaction, and counts only the backend connection's writes.
 */
export async function waitInTransaction(session: ProxySession, command: Command): Promise<Buffer> {
  const reply = await waitFor(session, command, IN_TRANSACTION_MS);
  return reply ?? countsReply(command.frame.args(2).map(() => 0));
}

/**
 * Waits on each bucket that the client has written to, and returns the lowest counts. Returns undefined when
 * the client has left.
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
  // The router no longer lists a bucket that has left the deployment, but that bucket may have lost a write.
  const everWritten = topology.inUse.filter((bucket) => writes.includes(bucket));
  const mayBeLost = (): boolean => writes.mayBeLost(everWritten);

  const args = frame.args().slice(0, -1);
  const wanted = args.slice(1).map((arg) => parseInteger(arg.toString('latin1')) ?? 0);
  const timeout = timeoutOf(frame.text(frame.count - 1));
  const nonBlockingRequest = timeout === undefined ? frame.bytes() : request([...args, '1']);
  const deadline = performance.now() + Math.min(timeout ?? 0, limitMs);
  const waits = buckets.map(
    (bucket) => new ReplicationWait(session, bucket, { wanted, deadline, nonBlockingRequest, mayBeLost }),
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
