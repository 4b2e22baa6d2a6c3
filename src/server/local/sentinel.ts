import { Call } from '../../backend/call.js';
import { Connection } from '../../backend/connection.js';
import { hello, loginOf } from '../../backend/profile.js';
import { type Address, formatAddress } from '../../common/address.js';
import { atMost } from '../../common/wait.js';
import { ReplyError } from '../../resp/encode.js';
import { framesOf, isError } from '../../resp/frames.js';
import type { Handler, Session } from '../session.js';
import { requirePermission } from './permission.js';

/** Not INFO-CACHE, which would show INFO to a user whom Redis refuses it. */
const READ_ONLY = /^(masters?|replicas|slaves|sentinels|get-master-addr-by-name|ckquorum|myid|help)$/;
const REPLY_TIMEOUT_MS = 5000;

async function askSentinel(session: Session, address: Address, request: Buffer): Promise<Buffer> {
  const { credentials, tls } = session.services.sentinelAccess;
  const greeting = hello({ login: loginOf(credentials), protocol: session.protocol, db: 0 });
  const [call, settled] = Call.awaited([greeting, request]);
  let problem = 'no reply in time';
  const connection = new Connection(address, tls, {
    replied: () => call.settle(),
    lost: (reason) => {
      problem = reason;
      call.fail('unknown', reason);
    },
  });
  connection.add(call);
  connection.write();
  await atMost(REPLY_TIMEOUT_MS, settled);
  const replies = call.done && call.failure === undefined ? framesOf(call.replyBytes()) : [];
  connection.close();

  const reply = replies.find(isError) ?? replies[1];
  if (reply === undefined)
    throw new ReplyError(`ERR the Sentinel at ${formatAddress(address)} failed: ${problem}`);
  return reply;
}

/** Passes a SENTINEL command to one Sentinel, with the proxy's own credentials. */
export const sentinel: Handler = async (session, { frame }) => {
  const { sentinels } = session.services.topology;
  if (sentinels === undefined) throw new ReplyError('ERR there is no Sentinel');
  if (!READ_ONLY.test(frame.word(1))) {
    // FAILOVER is Redis's own admin command for the same job. With this argument it is a syntax error.
    await requirePermission(session, 'FAILOVER', 'keyferry-permission-check').catch((problem: Error) => {
      if (!problem.message.startsWith('NOPERM')) throw problem;
      throw new ReplyError("NOPERM this user has no permissions to run the 'sentinel' command");
    });
  }
  const link = sentinels.bestFor(frame.arg(Math.min(2, frame.count - 1)).toString());
  if (link === undefined) throw new ReplyError(`ERR ${sentinels.unreachableProblem}`);
  return askSentinel(session, link.address, frame.bytes());
};
