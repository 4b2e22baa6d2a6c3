/**
 * Separates the errors that end a move at once from the errors that a failover causes, and words them for the operator.
 */
import type { Redis } from 'ioredis';
import { messageOf, OperatorError } from '../common/errors.js';
import { infoField } from '../common/info.js';
import { quote } from '../common/quote.js';
import { ReplyError } from '../resp/encode.js';
import type { Bucket } from '../topology/bucket.js';
import { isReplyError } from '../topology/control-client.js';
import { isAclDenial } from './big-key.js';

const TRANSIENT_ERROR = /\b(READONLY|LOADING|BUSY|BUSYKEY|MASTERDOWN|NOREPLICAS|TRYAGAIN|UNBLOCKED)\b/;

/** The source or the target of a move. */
export interface MoveEndpoint {
  readonly bucket: Bucket;
  readonly redis: Redis;
}

export const sameServerError = (first: Bucket, second: Bucket): OperatorError =>
  new OperatorError(
    `${quote(first.name)} and ${quote(second.name)} are two names for one server, so deleting a key from one would delete it ` +
      `from both. If both are in use, "keyferry bucket remove" takes the second name out`,
  );

export const locatorAsBucketError = (bucket: Bucket): OperatorError =>
  new OperatorError(
    `${quote(bucket.name)} is another name for the locator's server, which cannot be a bucket`,
  );

/** Returns the server's product and version. Valkey reports the same `redis_version` in every release. */
async function versionOf({ redis }: MoveEndpoint): Promise<string> {
  const info = await redis.info('server');
  const valkey = infoField(info, 'valkey_version');
  return valkey === undefined ? `Redis ${infoField(info, 'redis_version')}` : `Valkey ${valkey}`;
}

/**
 * Returns an OperatorError if a server has refused something that it would refuse again, and otherwise the
 * error itself.
 */
export async function explainFailure(
  error: unknown,
  source: MoveEndpoint,
  target: MoveEndpoint,
): Promise<unknown> {
  const message = messageOf(error);
  if (!isReplyError(error) || error instanceof ReplyError || TRANSIENT_ERROR.test(message)) return error;
  const [from, to] = [quote(source.bucket.name), quote(target.bucket.name)];
  let cause = message.replace(/^ERR /, '').replace(/ script: [0-9a-f]{40}.*/, '');
  if (/payload version|Bad data format/.test(message)) {
    cause =
      `${to} (${await versionOf(target)}) cannot read what ${from} (${await versionOf(source)}) dumps. ` +
      'It needs the same or a newer version, and the same modules';
  } else if (message.includes('DB index is out of range')) {
    cause = `${to} lacks a database that the keys are in. Give it the same "databases" setting`;
  } else if (/\bOOM\b/.test(message)) {
    cause = `${to} is full and has nothing to evict. Raise its maxmemory`;
  } else if (isAclDenial(error)) {
    cause = `the Redis user lacks a right that docs/guides/secure.md lists (${cause})`;
  }
  return new OperatorError(`cannot move keys from ${from} to ${to}: ${cause}`);
}
