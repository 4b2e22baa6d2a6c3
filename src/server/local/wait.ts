import { REPEATABLE } from '../../backend/call.js';
import { EMPTY, parseInteger } from '../../resp/bytes.js';
import { array, error, integer, request } from '../../resp/encode.js';
import { isError } from '../../resp/frames.js';
import { firstBucket } from '../../routing/choose.js';
import type { Bucket } from '../../topology/bucket.js';
import { BlockedCall, block } from '../blocked-call.js';
import type { Handler } from '../session.js';
import { merge } from '../whole-server/merge.js';

const PING = request(['PING']);
/** Replicated like a write, and heard by no pattern subscriber. */
const MARK = request(['SPUBLISH', 'keyferry:wait', '']);

/** Up to 7.0 any command moves a connection's WAIT offset to the end of the log. Later only a replicated one does. */
function needsMark(bucket: Bucket): boolean {
  return !/^(6\.|7\.0\.)/.test(bucket.identity?.version ?? '');
}

/**
 * WAIT and WAITAOF. The client's writes went over shared connections, which must not block, so this waits on a
 * dedicated one for all that each bucket has by now.
 */
export const wait: Handler = async (session, { spec, frame }) => {
  const { router } = session.services;
  const written = router.buckets.filter((bucket) => session.hasWritten(bucket));
  const buckets = written.length > 0 ? written : [firstBucket(router)];
  const timeout = parseInteger(frame.text(frame.count - 1)) ?? 0;

  if (router.relaysMessages && buckets.some(needsMark)) {
    // A cluster does not replicate the mark, and has nothing else that is harmless.
    return error(
      `ERR keyferry does not pass on '${spec.name}' to a cluster of Redis 7.2 or later: it could not cover this client's writes`,
    );
  }
  for (const bucket of buckets.filter(needsMark)) {
    // Without the mark WAIT would succeed at once, whatever the replicas have.
    const marked = await session.ask(bucket, MARK);
    if (isError(marked)) return marked;
  }

  const { writtenAt } = session;
  const calls = buckets.map(
    (bucket) =>
      new BlockedCall(session, bucket, REPEATABLE, (connection, elapsedMs) => {
        connection.addPrelude(needsMark(bucket) ? MARK : PING);
        if (timeout <= 0) return frame.bytes();
        return request([...frame.args().slice(0, -1), String(Math.max(timeout - Math.floor(elapsedMs), 1))]);
      }),
  );
  const replies = await block(session, calls);
  if (replies === undefined) return EMPTY;
  const reply = merge('agg_min', replies);
  if (isError(reply)) return reply;

  session.writtenAt = 0;
  // A new master's replicas say nothing about writes that went to the old one.
  const mayBeLost = writtenAt > 0 && written.some((bucket) => bucket.disturbedAt > writtenAt);
  if (!mayBeLost) return reply;
  return spec.name === 'wait' ? integer(0) : array([integer(0), integer(0)]);
};
