/** INFO as JSON. */
import { request } from '../resp/encode.js';
import { isError, textOf } from '../resp/frames.js';
import type { Visitor } from './visitor.js';

type Value = string | number | { [name: string]: Value };

/** Hexadecimal, and so at times all digits. */
const IDENTIFIER = /(_id|replid2?|sha1|version)$/;

function parseValue(name: string, text: string): Value {
  if (/^\w+=/.test(text)) {
    const pairs = [...text.matchAll(/(\w+)=([^,]*)/g)];
    return Object.fromEntries(pairs.map(([, field = '', value = '']) => [field, parseValue(field, value)]));
  }
  const isNumber = /^-?\d{1,15}(\.\d+)?$/.test(text) && (name === 'process_id' || !IDENTIFIER.test(name));
  return isNumber ? Number(text) : text;
}

function parseInfo(reply: Buffer): Record<string, Value> {
  const text = Buffer.from(textOf(reply), 'latin1').toString();
  if (isError(reply)) return { error: text };
  const sections = text.split(/^# /m).slice(1);
  return Object.fromEntries(
    sections.map((section) => {
      const fields = [...section.matchAll(/^([^:\r\n]+):(.*)$/gm)];
      return [
        section.slice(0, section.indexOf('\r')).toLowerCase(),
        Object.fromEntries(fields.map(([, name = '', value = '']) => [name, parseValue(name, value)])),
      ];
    }),
  );
}

/** A bucket that is down is reported as such, and not waited for. */
export async function readInfo(visitor: Visitor, section: string): Promise<object> {
  const { session } = visitor;
  const total = parseInfo(await visitor.run('INFO', section));
  const buckets = await Promise.all(
    session.services.router.buckets.map(async (bucket) => [
      bucket.name,
      bucket.available
        ? parseInfo(await session.ask(bucket, request(['INFO', section])))
        : { error: bucket.problem },
    ]),
  );
  return { total, buckets: Object.fromEntries(buckets) };
}
