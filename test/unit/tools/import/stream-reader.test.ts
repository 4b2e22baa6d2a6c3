import fc from 'fast-check';
import { expect, test } from 'vitest';
import { request } from '../../../../src/resp/encode.js';
import { ReplicationReader } from '../../../../src/tools/import/live/replication-reader.js';
import { Spool } from '../../../../src/tools/import/live/spool.js';
import { StreamReader } from '../../../../src/tools/import/live/stream-reader.js';
import { tempFile } from '../../../support/settings.js';

const SETTINGS = { seed: 7, numRuns: 200 };
const MARK = '0123456789'.repeat(4);
const bytes = fc.uint8Array({ maxLength: 120 }).map((array) => Buffer.from(array));
const sizes = fc.array(fc.integer({ min: 1, max: 90 }), { minLength: 1 });

function cut(buffer, lengths) {
  const pieces = [];
  for (let at = 0; at < buffer.length; at += pieces.at(-1).length)
    pieces.push(buffer.subarray(at, at + lengths[pieces.length % lengths.length]));
  return pieces;
}

const readerOf = (pieces) =>
  new ReplicationReader(
    (async function* () {
      yield* pieces;
    })(),
  );

test('a snapshot in either framing is told from the newlines before it and the stream after it', () =>
  fc.assert(
    fc.asyncProperty(bytes, fc.boolean(), sizes, async (start, marked, lengths) => {
      const body = Buffer.concat([start, Buffer.from(`${MARK.slice(0, 39)}!`)]);
      const [header, end] = marked ? [`EOF:${MARK}`, MARK] : [body.length, ''];
      const parts = [`\n\n+FULLRESYNC id 5\r\n\n\n$${header}\r\n`, body, end, '*'];
      const reader = readerOf(cut(Buffer.concat(parts.map((part) => Buffer.from(part))), lengths));
      const written = [];
      expect(await reader.line()).toBe('+FULLRESYNC id 5');
      await reader.snapshot((piece) => written.push(piece));
      expect(Buffer.concat(written)).toEqual(body);
      expect(String(await reader.bytes())).toBe('*');
    }),
    SETTINGS,
  ));

test.each([
  ['$10\r\nREDIS', 'the connection closed'],
  [`$EOF:${MARK}\r\nREDIS`, 'the connection closed'],
  ['-ERR BGSAVE failed\r\n', 'ERR BGSAVE failed'],
  ['HTTP/1.1 400\r\n', 'does not answer as Redis does'],
  ['x'.repeat(5000), 'does not answer as Redis does'],
])('a snapshot that is cut short or missing is an error (%#)', (text, message) =>
  expect(readerOf([Buffer.from(text)]).snapshot(() => {})).rejects.toThrow(message),
);

test('the offset covers exactly the commands given out, and never part of a transaction', () => {
  const unit = fc.oneof(bytes, fc.array(bytes, { maxLength: 3 }));
  fc.assert(
    fc.property(fc.array(unit), sizes, (units, lengths) => {
      const set = (value) => request(['SET', 'k', value]);
      const encoded = units.map((one) =>
        Array.isArray(one)
          ? Buffer.concat([request(['MULTI']), ...one.map(set), request(['EXEC'])])
          : set(one),
      );
      const reader = new StreamReader(1000);
      const values = [];
      let [fed, whole, offset] = [0, 0, 0];
      for (const piece of cut(Buffer.concat(encoded), lengths)) {
        values.push(...reader.read(piece).map((frame) => frame.arg(2)));
        fed += piece.length;
        while (whole < units.length && offset + encoded[whole].length <= fed)
          offset += encoded[whole++].length;
        expect(reader.offset).toBe(1000 + offset);
        expect(values.length).toBe(units.slice(0, whole).flat().length);
      }
      expect(values).toEqual(units.flat());
    }),
    { ...SETTINGS, numRuns: 100 },
  );
});

test('the spool gives back what it was given, in order, across its files', () => {
  const path = tempFile('', 'spool');
  const step = fc.oneof(
    bytes.filter((chunk) => chunk.length > 0),
    fc.integer({ min: 1, max: 150 }),
  );
  fc.assert(
    fc.property(fc.array(step, { size: 'medium' }), (steps) => {
      const spool = new Spool(path, 50, 100);
      const taken = [];
      for (const one of steps) {
        if (typeof one === 'number') taken.push(spool.take(one) ?? Buffer.alloc(0));
        else spool.add(one);
      }
      for (let rest = spool.take(64); rest !== undefined; rest = spool.take(64)) taken.push(rest);
      spool.close();
      const given = Buffer.concat(steps.filter(Buffer.isBuffer));
      expect(Buffer.concat(taken).equals(given)).toBe(true);
      expect([spool.taken, spool.waitedMs(spool.taken)]).toEqual([50 + given.length, 0]);
    }),
    { ...SETTINGS, numRuns: 50 },
  );
});
