import RedisParser from 'redis-parser';

/** The values of complete RESP2 replies to commands that the proxy sent for itself. Errors are values too. */
export function decodeReplies(replies: Buffer): unknown[] {
  const values: unknown[] = [];
  const keep = (value: unknown): void => {
    values.push(value);
  };
  new RedisParser({ returnReply: keep, returnError: keep }).execute(replies);
  return values;
}
