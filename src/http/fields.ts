/** Reads keys, values and numbers from a request, and encodes them for a response. Bad input throws an HttpError. */
import { isUtf8 } from 'node:buffer';
import type { FastifyRequest } from 'fastify';
import { badRequest } from './errors.js';

export type Body = Readonly<Record<string, unknown>>;

const ROUTE_WITH_KEY = /^(\/(?:get|del|exists|keys)\/)([^?]*)/;
const LONE_SURROGATE = /\p{Surrogate}/u;

/** Removes the key from a URL, because Fastify's router refuses a path that is not valid UTF-8. */
export const withoutKey = (url: string): string => url.replace(ROUTE_WITH_KEY, '$1');

export function percentDecoded(text: string): Buffer {
  if (/%(?![\da-f]{2})/i.test(text))
    throw badRequest('"%" must be followed by two hexadecimal digits; write a percent sign as %25');
  const bytes = text.replace(/%(..)/g, (_, hex: string) => String.fromCharCode(Number.parseInt(hex, 16)));
  return Buffer.from(bytes, 'latin1');
}

export const keyInPath = ({ originalUrl }: FastifyRequest): Buffer =>
  percentDecoded(ROUTE_WITH_KEY.exec(originalUrl)?.[2] ?? '');

export function parameter({ query }: FastifyRequest, name: string): string | undefined {
  const value = (query as Record<string, string | string[] | undefined>)[name];
  if (Array.isArray(value)) throw badRequest(`"${name}" is given more than once`);
  return value;
}

/** Parses the JSON body. Unknown fields are refused, as a misspelt "expire" would silently mean the default. */
export function bodyOf({ body }: FastifyRequest, fields: readonly string[]): Body {
  if (!(body instanceof Buffer) || body.length === 0) throw badRequest('expected a JSON object as the body');
  if (!isUtf8(body)) throw badRequest('the body is not UTF-8; send binary data as "valueBase64"');
  let parsed: unknown;
  try {
    parsed = JSON.parse(body.toString());
  } catch (error) {
    throw badRequest(`the body is not JSON: ${(error as Error).message}`);
  }
  if (typeof parsed !== 'object' || parsed === null || Array.isArray(parsed))
    throw badRequest('expected a JSON object as the body');
  const stray = Object.keys(parsed).find((name) => !fields.includes(name));
  if (stray !== undefined)
    throw badRequest(`unknown field ${JSON.stringify(stray.slice(0, 64))}; expected ${fields.join(', ')}`);
  return parsed as Body;
}

/** Returns the bytes of the field `name`, or of the field `nameBase64`. */
export function bytesIn(body: Body, name: string): Buffer {
  const [text, encoded] = [body[name], body[`${name}Base64`]];
  if ((text === undefined) === (encoded === undefined))
    throw badRequest(`expected either "${name}" or "${name}Base64"`);
  if (text === undefined) {
    // Node skips invalid base64 characters, so the result is checked by encoding it again.
    const bytes = Buffer.from(typeof encoded === 'string' ? encoded : '', 'base64');
    const padded = bytes.toString('base64');
    if (encoded === padded || encoded === padded.replace(/==?$/, '')) return bytes;
    throw badRequest(`"${name}Base64" is not base64`);
  }
  if (typeof text !== 'string') throw badRequest(`"${name}" must be a string`);
  if (LONE_SURROGATE.test(text))
    throw badRequest(`"${name}" has half of a surrogate pair; send binary data as "${name}Base64"`);
  return Buffer.from(text);
}

/** Returns the field `name` for bytes that are valid UTF-8, and otherwise the field `nameBase64`. */
export function bytesOut(name: string, bytes: Buffer, alwaysBase64 = false): Record<string, string> {
  return alwaysBase64 || !isUtf8(bytes)
    ? { [`${name}Base64`]: bytes.toString('base64') }
    : { [name]: bytes.toString() };
}

/** Returns the field "expire" in milliseconds, or undefined if it is missing. A positive time is never rounded to 0. */
export function expiryIn({ expire }: Body): number | undefined {
  if (expire === undefined || expire === null || expire === '') return undefined;
  const seconds = typeof expire === 'string' && /^[+-]?\d+(\.\d+)?$/.test(expire) ? Number(expire) : expire;
  if (typeof seconds !== 'number') throw badRequest('"expire" must be a number of seconds');
  const ms = seconds > 0 ? Math.max(Math.round(seconds * 1000), 1) : 0;
  if (!Number.isSafeInteger(ms)) throw badRequest('"expire" is too large');
  return ms;
}
