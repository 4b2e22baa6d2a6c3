import { EMPTY, parseInteger } from '../../resp/bytes.js';
import { request } from '../../resp/encode.js';
import { isError } from '../../resp/frames.js';
import { firstBucket } from '../../routing/choose.js';
import { block } from '../blocked-call.js';
import type { Handler } from '../session.js';
import { countsReply, ReplicationWait } from '../wait/replication-wait.js';
import { writesAtRisk } from '../wait/writes-at-risk.js';
import { merge } from '../whole-server/merge.js';

/** Undefined for a timeout that Redis refuses. */
function timeoutOf(text: string): number | undefined {
  const timeout = parseInteger(text);
  if (timeout === undefined || timeout < 0 || BigInt(text) + BigInt(Date.now()) >= 2n ** 63n)
    return undefined;
  return timeout === 0 ? Number.POSITIVE_INFINITY : timeout;
}

/** WAIT and WAITAOF. Each bucket that the client has written to is waited for, and the lowest counts are the answer. */
export const wait: Handler = async (session, { frame }) => {
  const { router, topology } = session.services;
  const written = router.buckets.filter((bucket) => session.hasWritten(bucket));
  const buckets = written.length > 0 ? written : [firstBucket(router)];
  const writes = writesAtRisk(session);
  await writes.lookInNewMasters(topology);
  const mayBeLost = (): boolean => writes.mayBeLost(written);

  const args = frame.args().slice(0, -1);
  const wanted = args.slice(1).map((arg) => parseInteger(arg.toString('latin1')) ?? 0);
  const timeout = timeoutOf(frame.text(frame.count - 1));
  const trial = timeout === undefined ? frame.bytes() : request([...args, '1']);
  const deadline = performance.now() + (timeout ?? 0);
  const waits = buckets.map(
    (bucket) => new ReplicationWait(session, bucket, { wanted, deadline, trial, mayBeLost }),
  );

  const replies = await block(session, waits);
  if (replies === undefined) return EMPTY;
  const reply = merge('agg_min', replies);
  if (isError(reply)) return reply;
  if (mayBeLost()) {
    writes.reportedLost();
    return countsReply(wanted.map(() => 0));
  }
  const isConfirmed = (wanted.at(-1) as number) > 0 && waits.every(({ isSatisfied }) => isSatisfied);
  writes.waited(isConfirmed ? new Map(waits.map(({ bucket, point }) => [bucket, point])) : undefined);
  return reply;
};
