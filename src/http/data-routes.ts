/** The routes that read and write keys, for callers that have no Redis client. */
import { isUtf8 } from 'node:buffer';
import type { FastifyInstance, FastifyRequest } from 'fastify';
import type { HttpOptions } from '../common/options.js';
import { LF } from '../resp/bytes.js';
import type { Bytes } from '../resp/encode.js';
import { elementsOf, isNil, numberOf, textOf } from '../resp/frames.js';
import type { HttpAuth } from './auth.js';
import { badRequest, HttpError } from './errors.js';
import { bodyOf, bytesIn, bytesOut, expiryIn, keyInPath, parameter } from './fields.js';
import { readInfo } from './info.js';
import type { HttpSession } from './session.js';

/** JSON can take six characters for one byte, and a V8 string holds only about 512 million characters. */
const MAX_VALUE_BYTES = 64 * 1024 * 1024;
const DEFAULT_PAGE_KEYS = 1000;
const MAX_PAGE_KEYS = 10_000;
/** With this limit, a pattern that few keys match gives short pages instead of one scan of every key. */
const MAX_SCANS_PER_PAGE = 32;

const contentOf = (bulk: Buffer): Buffer => bulk.subarray(bulk.indexOf(LF) + 1, -2);

async function scanPage(
  httpSession: HttpSession,
  pattern: Buffer,
  from: string,
  count: number,
): Promise<object> {
  const keys: Buffer[] = [];
  let cursor = from;
  let scans = 0;
  do {
    const reply = await httpSession.run('SCAN', cursor, 'MATCH', pattern, 'COUNT', String(count));
    const [next, found] = elementsOf(reply) as [Buffer, Buffer];
    cursor = textOf(next);
    for (const key of elementsOf(found)) keys.push(contentOf(key));
  } while (cursor !== '0' && keys.length < count && ++scans < MAX_SCANS_PER_PAGE);

  const binary = keys.filter((key) => !isUtf8(key));
  return {
    keys: keys.filter((key) => isUtf8(key)).map(String),
    ...(binary.length > 0 && { keysBase64: binary.map((key) => key.toString('base64')) }),
    cursor: cursor === '0' ? null : cursor,
  };
}

export function addDataRoutes(app: FastifyInstance, httpAuth: HttpAuth, options: HttpOptions): void {
  const run = (request: FastifyRequest, ...args: Bytes[]): Promise<Buffer> =>
    httpAuth.serve(request, (httpSession) => httpSession.run(...args));

  app.get('/get/', async (request) => {
    const key = keyInPath(request);
    const encoding = parameter(request, 'encoding');
    if (encoding !== undefined && encoding !== 'base64') throw badRequest('"encoding" can only be base64');
    const reply = await run(request, 'GET', key);
    if (isNil(reply)) throw new HttpError(404, 'no_key', 'no such key');
    const value = contentOf(reply);
    if (value.length > MAX_VALUE_BYTES)
      throw new HttpError(
        422,
        'too_large',
        `the value has ${value.length} bytes; read it with a Redis client`,
      );
    return { ...bytesOut('key', key), ...bytesOut('value', value, encoding === 'base64') };
  });

  app.post('/set', async (request) => {
    const body = bodyOf(request, ['key', 'keyBase64', 'value', 'valueBase64', 'expire']);
    const key = bytesIn(body, 'key');
    const ms = expiryIn(body) || options.defaultExpireMs;
    await run(request, 'SET', key, bytesIn(body, 'value'), ...(ms === 0 ? [] : ['PX', String(ms)]));
    return { ...bytesOut('key', key), expire: ms === 0 ? null : ms / 1000 };
  });

  app.delete('/del/', async (request) => {
    const key = keyInPath(request);
    return { ...bytesOut('key', key), deleted: numberOf(await run(request, 'DEL', key)) === 1 };
  });

  app.get('/exists/', async (request) => {
    const key = keyInPath(request);
    return { ...bytesOut('key', key), exists: numberOf(await run(request, 'EXISTS', key)) === 1 };
  });

  app.post('/expire', async (request) => {
    const body = bodyOf(request, ['key', 'keyBase64', 'expire']);
    const key = bytesIn(body, 'key');
    const ms = expiryIn(body);
    if (ms === undefined) throw badRequest('expected "expire", a number of seconds');
    const [command, time] = ms % 1000 === 0 ? ['EXPIRE', ms / 1000] : ['PEXPIRE', ms];
    const reply = await run(request, command, key, String(time));
    return { ...bytesOut('key', key), updated: numberOf(reply) === 1 };
  });

  app.get('/keys/', (request) => {
    const pattern = keyInPath(request);
    const cursor = parameter(request, 'cursor') ?? '0';
    const count = Number(parameter(request, 'count') ?? DEFAULT_PAGE_KEYS);
    if (!/^\d+$/.test(cursor)) throw badRequest('"cursor" must be one that an earlier page gave');
    if (!Number.isInteger(count) || count < 1 || count > MAX_PAGE_KEYS)
      throw badRequest(`"count" must be a whole number from 1 to ${MAX_PAGE_KEYS}`);
    return httpAuth.serve(request, (httpSession) => scanPage(httpSession, pattern, cursor, count));
  });

  app.get('/info', (request) => {
    const section = parameter(request, 'section') ?? 'default';
    if (!/^\w+$/.test(section)) throw badRequest('"section" must be the name of a section of INFO');
    return httpAuth.serve(request, (httpSession) => readInfo(httpSession, section));
  });

  app.post('/flushall', async (request) => {
    if (!options.allowFlush) throw new HttpError(403, 'flush_off', 'flushing is off; see --http-allow-flush');
    await run(request, 'FLUSHALL');
    return { flushed: true };
  });
}
