import { type Login, loginOf } from '../../backend/connection-settings.js';
import { type Address, formatAddress } from '../../common/address.js';
import { atMost } from '../../common/wait.js';
import { ReplyError } from '../../resp/encode.js';
import { isAboutKeys } from '../../session/rights/questions.js';
import { askOnce } from '../ask-once.js';
import type { Handler, ProxySession } from '../context.js';
import { requirePermission } from './permission.js';

/** The subcommands that only read. INFO-CACHE is left out, as it would show INFO to a user who may not run INFO. */
const READ_ONLY = /^(masters?|replicas|slaves|sentinels|get-master-addr-by-name|ckquorum|myid|help)$/;
const REPLY_TIMEOUT_MS = 5000;
/** How long Redis gets to say what the client's rights are. */
const RIGHTS_TIMEOUT_MS = 1000;

const INFO = ['INFO', 'cluster'];
const NOPERM = "NOPERM this user has no permissions to run the 'sentinel' command";

async function askSentinel(
  session: ProxySession,
  address: Address,
  login: Login | undefined,
  request: Buffer,
): Promise<Buffer> {
  const { tls } = session.context.sentinelAccess;
  const { protocol } = session;
  const outcome = await askOnce({ address, tls, login, protocol, timeoutMs: REPLY_TIMEOUT_MS }, request);
  if ('reply' in outcome) return outcome.reply;
  throw new ReplyError(
    `${outcome.code ?? 'ERR'} the Sentinel at ${formatAddress(address)} failed: ${outcome.problem}`,
  );
}

/** Returns whether the client has proved a password. A Redis without a password accepts any for its default user. */
async function hasGivenPassword({ connectionSettings: { login }, context }: ProxySession): Promise<boolean> {
  return login !== undefined && (login.user !== 'default' || !(await context.authProbe.isOpen()));
}

/**
 * Returns whether the client may read from Sentinel with the proxy's credentials. It needs either the right
 * to INFO, which shows addresses too, or a password and the right to PING or GET. Throws when Redis refuses
 * these commands. While Redis cannot be asked, having a password is enough.
 */
async function mayRead(session: ProxySession): Promise<boolean> {
  const hasPassword = await hasGivenPassword(session);
  const rights = hasPassword ? [['PING'], INFO, ['GET', '']] : [INFO];
  if (!session.context.router.buckets.some(({ available }) => available)) return hasPassword;
  let isAllowed: boolean | undefined;
  const ask = async (): Promise<void> => {
    for (const args of rights) {
      const problem = await requirePermission(session, ...args).catch((it: Error) => it);
      isAllowed = problem === undefined || isAboutKeys(problem) ? true : undefined;
      if (isAllowed || !problem?.message.startsWith('NO')) return;
    }
    isAllowed = false;
  };
  await atMost(RIGHTS_TIMEOUT_MS, ask());
  if (isAllowed === false) throw new ReplyError(NOPERM);
  return isAllowed ?? hasPassword;
}

/** Passes a SENTINEL command to one Sentinel, with the proxy's own credentials if the client's rights allow that. */
export const sentinel: Handler = async (session, { frame }) => {
  const { topology, sentinelAccess } = session.context;
  const { sentinels } = topology;
  if (sentinels === undefined) throw new ReplyError('ERR there is no Sentinel');
  const onlyReads = READ_ONLY.test(frame.word(1));
  if (!onlyReads) {
    // FAILOVER is Redis's own admin command for the same job. With this argument it is a syntax error.
    await requirePermission(session, 'FAILOVER', 'keyferry-permission-check').catch((problem: Error) => {
      throw problem.message.startsWith('NOPERM') ? new ReplyError(NOPERM) : problem;
    });
  }
  const login = !onlyReads || (await mayRead(session)) ? loginOf(sentinelAccess.credentials) : undefined;
  const link = sentinels.bestFor(frame.arg(Math.min(2, frame.count - 1)).toString());
  if (link === undefined) throw new ReplyError(`ERR ${sentinels.unreachableProblem}`);
  return askSentinel(session, link.address, login, frame.bytes());
};
