import fc from 'fast-check';
import RedisParser from 'redis-parser';
import { describe, expect, test } from 'vitest';
import { error, simple } from '../../../src/resp/encode.js';
import { INCOMPLETE, INVALID, ReplyScanner } from '../../../src/resp/reply-scanner.js';
import { ProtocolError, RequestScanner } from '../../../src/resp/request-scanner.js';
import { decode, encode } from '../../support/resp.js';

const RUNS = { seed: 2, numRuns: 100 };
const FUZZ = { seed: 3, numRuns: 2000 };
const LIMITS = { maxArgumentSize: 2 ** 29, maxArguments: 2 ** 31 - 1, maxInlineLength: 65536 };

const bytes = (text) => Buffer.from(text, 'latin1');
const textFrom = (letters, maxLength) => fc.string({ unit: fc.constantFrom(...letters), maxLength });
const body = textFrom('ab01-*$\r\n\0\xff "', 12);
const line = textFrom('ab01-*$ \xff', 8);
const sized = (type) => body.map((text) => `${type}${text.length}\r\n${text}\r\n`);
const listOf = (type, item) =>
  fc.array(item, { maxLength: 3 }).map((all) => `${type}${all.length}\r\n${all.join('')}`);

const resp2Leaf = fc.oneof(
  line.map((text) => `+${text}\r\n`),
  line.map((text) => `-${text}\r\n`),
  fc.integer().map((number) => `:${number}\r\n`),
  sized('$'),
  fc.constantFrom('$-1\r\n', '*-1\r\n'),
);
const { resp2, resp3 } = fc.letrec((tie) => ({
  resp2: fc.oneof({ maxDepth: 3 }, resp2Leaf, listOf('*', tie('resp2'))),
  resp3: fc.oneof(
    { maxDepth: 3 },
    resp2Leaf,
    fc.constantFrom(
      '_\r\n',
      '#t\r\n',
      ',-1.5e3\r\n',
      ',inf\r\n',
      '(12345678901234567890\r\n',
      '=6\r\ntxt:\r\n\r\n',
    ),
    ...['*', '~', '>'].map((type) => listOf(type, tie('resp3'))),
    listOf(
      '%',
      fc.tuple(tie('resp3'), tie('resp3')).map((pair) => pair.join('')),
    ),
  ),
}));
const streamOf = (frame) => fc.array(frame, { minLength: 1, maxLength: 4 }).map((all) => bytes(all.join('')));
const requests = streamOf(
  fc.array(body, { minLength: 1, maxLength: 4 }).map((args) => encode(args).toString('latin1')),
);

const garbage = textFrom('*$%>+-:_0129\r\n\r\na "\'\\', 40).map(bytes);
const mutated = (stream) =>
  fc.tuple(stream, fc.nat(), fc.nat(2), textFrom('*$-019\r\n', 2)).map(([input, at, removed, added]) => {
    const cut = at % input.length;
    return Buffer.concat([input.subarray(0, cut), bytes(added), input.subarray(cut + removed)]);
  });

const byteByByte = (input) => [...input].map((byte) => Buffer.of(byte));

function* everySplit(input) {
  yield byteByByte(input);
  for (let at = 1; at <= input.length; at++) yield [input.subarray(0, at), input.subarray(at)];
}

/** The values that redis-parser reads from the input, and the offset at which each value ends. */
function parsed(input) {
  const result = { values: [], ends: [] };
  let fed = 0;
  const keep = (value) => {
    result.values.push(value);
    result.ends.push(fed);
  };
  const parser = new RedisParser({ returnReply: keep, returnError: keep, returnBuffers: true });
  for (const piece of byteByByte(input)) {
    fed++;
    parser.execute(piece);
  }
  return result;
}

function replyEnds(pieces) {
  const scanner = new ReplyScanner();
  const ends = [];
  let before = 0;
  for (const piece of pieces) {
    for (let at = 0; at < piece.length; ) {
      at = scanner.scan(piece, at, piece.length);
      if (at === INVALID) return [...ends, 'invalid'];
      if (at === INCOMPLETE) break;
      ends.push(before + at);
    }
    before += piece.length;
  }
  return ends;
}

function scanRequests(pieces, limits = LIMITS) {
  const scanner = new RequestScanner(limits);
  const frames = [];
  try {
    for (const piece of pieces.filter(({ length }) => length > 0)) {
      scanner.input.add(piece);
      for (let frame = scanner.next(); frame !== undefined; frame = scanner.next())
        frames.push(frame.clone());
    }
    return { frames };
  } catch (problem) {
    if (!(problem instanceof ProtocolError)) throw problem;
    return { frames, problem: problem.message };
  }
}

const asText = (lists) => JSON.stringify(lists.map((args) => args.map((arg) => arg.toString('latin1'))));
const argsOf = ({ frames }) => asText(frames.map((frame) => frame.args()));

describe('the reply scanner', () => {
  test('ends RESP2 replies where redis-parser does, split at any byte', () => {
    const property = fc.property(streamOf(resp2), (input) => {
      const { ends } = parsed(input);
      for (const pieces of everySplit(input)) expect(replyEnds(pieces)).toEqual(ends);
    });
    fc.assert(property, RUNS);
  });

  test("ends RESP3 replies where the tests' own reader does, split at any byte", () => {
    const property = fc.property(streamOf(resp3), (input) => {
      const ends = [decode(input).end];
      while (ends.at(-1) < input.length) ends.push(decode(input, ends.at(-1)).end);
      for (const pieces of everySplit(input)) expect(replyEnds(pieces)).toEqual(ends);
    });
    fc.assert(property, RUNS);
  });

  test('takes an attribute together with the value after it, and knows bulk errors', () => {
    const [first, second] = ['|1\r\n+a\r\n:1\r\n*1\r\n:2\r\n', '!4\r\nE\r\nx\r\n'];
    for (const pieces of everySplit(bytes(first + second))) {
      expect(replyEnds(pieces)).toEqual([first.length, first.length + second.length]);
    }
  });

  test('calls a stream that is not RESP invalid', () => {
    expect(replyEnds([bytes('HTTP/1.1 400\r\n')])).toEqual(['invalid']);
    expect(replyEnds([bytes(':1\r\n$x\r\n')])).toEqual([4, 'invalid']);
  });

  test('gives the same result for garbage and damaged replies however they are split', () => {
    const property = fc.property(fc.oneof(garbage, mutated(streamOf(resp3))), (input) => {
      expect(replyEnds(byteByByte(input))).toEqual(replyEnds([input]));
    });
    fc.assert(property, FUZZ);
  });
});

describe('the request scanner', () => {
  test('finds the arguments that redis-parser does, split at any byte', () => {
    const property = fc.property(requests, (input) => {
      const expected = asText(parsed(input).values);
      for (const pieces of everySplit(input)) expect(argsOf(scanRequests(pieces))).toBe(expected);
    });
    fc.assert(property, RUNS);
  });

  test('passes on nothing but well-formed commands from garbage, the same however it is split', () => {
    const property = fc.property(fc.oneof(garbage, mutated(requests)), (input) => {
      const whole = scanRequests([input]);
      const split = scanRequests(byteByByte(input));
      expect([argsOf(split), split.problem]).toEqual([argsOf(whole), whole.problem]);
      for (const frame of whole.frames) expect(frame.bytes().equals(encode(frame.args()))).toBe(true);
    });
    fc.assert(property, FUZZ);
  });

  test('keeps large commands intact while later input arrives', () => {
    const lists = [300_000, 5, 70_000, 1_000_000].map((size, i) => ['SET', `k${i}`, `${i}`.repeat(size)]);
    const input = Buffer.concat(lists.map(encode));
    const pieces = [];
    for (let at = 0; at < input.length; at += 4099) pieces.push(input.subarray(at, at + 4099));
    expect(argsOf(scanRequests(pieces)) === JSON.stringify(lists)).toBe(true);
  });

  test('does not set memory aside for an argument that is only announced', () => {
    const scanner = new RequestScanner(LIMITS);
    for (const piece of ['*1\r\n$500000000\r\n', 'abc']) {
      scanner.input.add(bytes(piece));
      expect(scanner.next()).toBeUndefined();
    }
    expect(scanner.input.buffer.length).toBeLessThan(1024);
  });
});

test('a line break in the text of a one-line reply cannot start a second reply', () => {
  expect(error('ERR a\r\n+OK').toString()).toBe('-ERR a  +OK\r\n');
  expect(simple('a\nb').toString()).toBe('+a b\r\n');
});
