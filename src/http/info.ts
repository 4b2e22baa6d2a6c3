/** Converts INFO replies to JSON. */
import { infoPairs, parseInfo } from '../common/info.js';
import { request } from '../resp/encode.js';
import { isError, textOf } from '../resp/frames.js';
import type { HttpSession } from './session.js';

type Value = string | number | { [name: string]: Value };

/** These fields stay strings, although a hexadecimal id can happen to be all digits. */
const IDENTIFIER = /(_id|replid2?|sha1|version)$/;

function parseValue(name: string, text: string): Value {
  if (/^\w+=/.test(text)) return parseFields(Object.entries(infoPairs(text)));
  const isNumber = /^-?\d{1,15}(\.\d+)?$/.test(text) && (name === 'process_id' || !IDENTIFIER.test(name));
  return isNumber ? Number(text) : text;
}

function parseFields(fields: readonly [string, string][]): Value {
  return Object.fromEntries(fields.map(([name, text]) => [name, parseValue(name, text)]));
}

function toJson(reply: Buffer): Record<string, Value> {
  const text = Buffer.from(textOf(reply), 'latin1').toString();
  if (isError(reply)) return { error: text };
  return Object.fromEntries(
    [...parseInfo(text)].map(([name, fields]) => [name.toLowerCase(), parseFields([...fields])]),
  );
}

/** Returns INFO for the whole proxy and for each bucket. A bucket that is down gets an error without a wait. */
export async function readInfo(httpSession: HttpSession, section: string): Promise<object> {
  const { session } = httpSession;
  const total = toJson(await httpSession.run('INFO', section));
  const buckets = await Promise.all(
    session.context.router.buckets.map(async (bucket) => [
      bucket.name,
      bucket.available
        ? toJson(await session.ask(bucket, request(['INFO', section])))
        : { error: bucket.problem },
    ]),
  );
  return { total, buckets: Object.fromEntries(buckets) };
}
