import RedisParser from 'redis-parser';

/** Decodes complete RESP2 replies to the proxy's own commands. Error replies are returned, not thrown. */
export function decodeReplies(replies: Buffer): unknown[] {
  const values: unknown[] = [];
  const keep = (value: unknown): void => {
    values.push(value);
  };
  new RedisParser({ returnReply: keep, returnError: keep }).execute(replies);
  return values;
}
