import { REPEATABLE } from '../../backend/call.js';
import { EMPTY } from '../../common/bytes.js';
import { request } from '../../resp/encode.js';
import { isError } from '../../resp/frames.js';
import { firstBucket } from '../../routing/choose.js';
import { DedicatedConnections } from '../../session/state/dedicated-connections.js';
import type { Handler } from '../context.js';

const MONITOR = request(['MONITOR']);

const BARE_HELLO = Buffer.from('] "HELLO"\r\n');

/** Returns whether a line shows the proxy's heartbeat, a bare HELLO. A client's HELLO reaches Redis with a version. */
const isHeartbeat = (line: Buffer): boolean => line.subarray(-BARE_HELLO.length).equals(BARE_HELLO);

/** Runs MONITOR on every bucket, and passes all their lines to the client. */
export const monitor: Handler = async (session, _command, slot) => {
  // Redis does not answer a second MONITOR.
  if (session.monitor !== undefined) return EMPTY;
  const { router } = session.context;
  const bucket = router.buckets.find(({ available }) => available) ?? firstBucket(router);
  slot.begun = true;

  const dedicated = new DedicatedConnections(session, session.context, {
    connectionSettings: ({ login }) => ({ login, protocol: 2, db: 0 }),
    state: () => ({
      pushFilter: (frame) => {
        // A MONITOR line starts with a timestamp, and no reply on this connection does.
        const isLine = /^\+\d/.test(frame.toString('latin1', 0, 2));
        if (isLine && !isHeartbeat(frame)) session.transport.push(frame);
        return isLine;
      },
      restore: () => (session.monitor === undefined ? [] : [MONITOR]),
      denied: () => session.monitor !== undefined && session.transport.finish(),
    }),
  });
  const first = dedicated.firstBackend(bucket);
  const reply = session.replyOf(await first.ask(MONITOR, REPEATABLE));
  if (isError(reply)) {
    dedicated.close();
  } else {
    session.monitor = dedicated;
    await dedicated.applyToAll(() => [], first);
  }
  return reply;
};
