/**
 * Redis does not replicate users. A change of them is repeated on every replica, since a client of any proxy may be
 * reading from one, and any may become the master.
 */

import { loginOf } from '../../backend/connection-settings.js';
import type { Command } from '../../commands/spec.js';
import { type Address, formatAddress } from '../../common/address.js';
import { messageOf } from '../../common/errors.js';
import { quote } from '../../common/quote.js';
import { ReplyError, request } from '../../resp/encode.js';
import { isError, textOf } from '../../resp/frames.js';
import type { Bucket } from '../../topology/bucket.js';
import { parseReplication } from '../../topology/replication-info.js';
import { askOnce } from '../ask-once.js';
import type { ProxySession } from '../context.js';

const TIMEOUT_MS = 2000;

/** The part of a command that changes or saves the users, if any. */
export function changeOfUsers({ spec, frame }: Command): Buffer | undefined {
  if (/^acl\|(setuser|deluser|load|save)$/.test(spec.name)) return frame.bytes();
  for (let i = 2; spec.name === 'config|set' && i + 1 < frame.count; i += 2) {
    if (frame.word(i) === 'requirepass') return request(['CONFIG', 'SET', 'requirepass', frame.arg(i + 1)]);
  }
  return undefined;
}

/**
 * Gives what went wrong, if anything. The master has allowed the client this change, so the proxy's own user may make
 * it on a replica that does not know the client's.
 */
async function repeatAt(
  session: ProxySession,
  address: Address,
  change: Buffer,
): Promise<string | undefined> {
  const { tls, credentials } = session.context.rights.access;
  let problem: string | undefined;
  for (const login of [session.connectionSettings.login, loginOf(credentials)]) {
    const outcome = await askOnce({ address, tls, login, protocol: 2, timeoutMs: TIMEOUT_MS }, change);
    if ('reply' in outcome && !isError(outcome.reply)) return undefined;
    // An error about a rule can repeat a password.
    problem ??=
      'reply' in outcome ? `it answered ${textOf(outcome.reply).split(' ', 1)[0]}` : outcome.problem;
    if ('problem' in outcome && outcome.code === undefined) break;
  }
  return problem;
}

/** A replica that is not connected to its master is tried too, but is no reason for an error: it may be gone for good. */
async function repeatInBucket(
  session: ProxySession,
  bucket: Bucket,
  listed: Listed,
  change: Buffer,
): Promise<string[]> {
  const { connected, others } = listed;
  const failures = await Promise.all(
    [...connected, ...others].map(async (address) => {
      const problem = await repeatAt(session, address, change);
      if (problem === undefined) return [];
      const replica = formatAddress(address);
      session.context.log.warn(
        { bucket: bucket.name, replica, problem },
        'a replica has missed a change of users',
      );
      return connected.includes(address)
        ? [`the replica ${replica} of ${quote(bucket.name)} (${problem})`]
        : [];
    }),
  );
  return failures.flat();
}

interface Listed {
  readonly connected: readonly Address[];
  /** Those that only Sentinel or the cluster knows. */
  readonly others: readonly Address[];
}

async function listReplicas({ context: { topology } }: ProxySession, bucket: Bucket): Promise<Listed> {
  const [info, reported = []] = await Promise.all([
    topology.control(bucket).run((redis) => redis.info('replication')),
    topology.reportedReplicas(bucket),
  ]);
  const connected = parseReplication(info).followers.flatMap(({ address }) =>
    address.port > 0 ? address : [],
  );
  const names = new Set(connected.map(formatAddress));
  return {
    connected,
    others: reported.map(({ address }) => address).filter((it) => !names.has(formatAddress(it))),
  };
}

/**
 * Call it before the masters get the change, which may lock the proxy's own user out. The result repeats the change
 * for the buckets that have made it, and throws a ReplyError when a replica that clients may read from has not.
 */
export async function prepareReplicas(
  session: ProxySession,
  buckets: readonly Bucket[],
  change: Buffer,
): Promise<(changed: readonly Bucket[]) => Promise<void>> {
  const lists = await Promise.all(
    buckets.map((bucket) =>
      bucket.available ? listReplicas(session, bucket).catch(() => undefined) : undefined,
    ),
  );
  const repeat = async (bucket: Bucket): Promise<string[]> => {
    try {
      const listed = lists[buckets.indexOf(bucket)] ?? (await listReplicas(session, bucket));
      return await repeatInBucket(session, bucket, listed, change);
    } catch (problem) {
      return [`the replicas of ${quote(bucket.name)} (${messageOf(problem)})`];
    }
  };
  return async (changed) => {
    const failures = await Promise.all(changed.map(repeat));
    if (failures.flat().length === 0) return;
    throw new ReplyError(
      `ERR the outcome is incomplete: the masters have made the change, but not ${failures.flat().join(', ')}`,
    );
  };
}
