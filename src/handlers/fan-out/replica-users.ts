/**
 * Repeats changes of ACL users on every replica, because Redis does not replicate them. A client of any proxy
 * may be reading from a replica, and any replica may become the master.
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

/** Returns the part of a command that changes or saves the users, if any. */
export function changeOfUsers({ spec, frame }: Command): Buffer | undefined {
  if (/^acl\|(setuser|deluser|load|save)$/.test(spec.name)) return frame.bytes();
  for (let i = 2; spec.name === 'config|set' && i + 1 < frame.count; i += 2) {
    if (frame.word(i) === 'requirepass') return request(['CONFIG', 'SET', 'requirepass', frame.arg(i + 1)]);
  }
  return undefined;
}

/**
 * Repeats the change on one replica, and returns what went wrong, if anything. If the client's login fails
 * there, the proxy's own login is tried. That is safe because the master has allowed the client this change.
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
    // Report only the error's first word, because an error about an ACL rule can contain a password.
    problem ??=
      'reply' in outcome ? `it answered ${textOf(outcome.reply).split(' ', 1)[0]}` : outcome.problem;
    if ('problem' in outcome && outcome.code === undefined) break;
  }
  return problem;
}

/**
 * Repeats the change on a bucket's replicas, and returns the failures. A replica that is not connected to its
 * master is tried too, but its failure is only logged: it may be gone for good.
 */
async function repeatInBucket(
  session: ProxySession,
  bucket: Bucket,
  listed: ReplicaList,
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

interface ReplicaList {
  readonly connected: readonly Address[];
  /** The replicas that only Sentinel or the cluster lists. */
  readonly others: readonly Address[];
}

async function listReplicas({ context: { topology } }: ProxySession, bucket: Bucket): Promise<ReplicaList> {
  const [info, reported = []] = await Promise.all([
    topology.control(bucket).run((redis) => redis.info('replication')),
    topology.reportedReplicas(bucket),
  ]);
  const connected = parseReplication(info).replicas.flatMap(({ address }) =>
    address.port > 0 ? address : [],
  );
  const names = new Set(connected.map(formatAddress));
  return {
    connected,
    others: reported.map(({ address }) => address).filter((it) => !names.has(formatAddress(it))),
  };
}

/**
 * Lists the replicas, and returns a function that repeats the change in the buckets whose masters made it.
 * That function throws a ReplyError if a connected replica misses the change. List the replicas before the
 * masters get the change, which may lock the proxy's own user out.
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
