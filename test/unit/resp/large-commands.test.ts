import fc from 'fast-check';
import { expect, test } from 'vitest';
import { copyBytes, viewOf } from '../../../src/common/bytes.js';
import { freeBuffer } from '../../../src/io/large-buffers.js';
import { writeBuffer } from '../../../src/io/write-buffer.js';
import { RequestScanner } from '../../../src/resp/request-scanner.js';
import { encode } from '../../support/resp.js';

const LIMITS = { maxArgumentSize: 2 ** 29, maxArguments: 2 ** 31 - 1, maxInlineLength: 65536 };
const RUNS = { seed: 5, numRuns: 150 };

const size = fc.oneof(fc.nat(20), fc.integer({ min: 4000, max: 4200 }), fc.nat(60_000));
const argument = fc.tuple(size, fc.nat(999)).map(([length, mark]) => Buffer.alloc(length, `${mark}\r\n$*`));
const commands = fc.array(fc.array(argument, { minLength: 1, maxLength: 5 }), { minLength: 1, maxLength: 4 });
/** The size of each read, and whether the scanner runs after it. The entries are used in turn. */
const reads = fc.array(fc.tuple(size, fc.boolean()), { maxLength: 6 }).map((some) => [...some, [4999, true]]);

/** Feeds a scanner that owns its chunks, each in memory of its own as a socket gives it. */
function scan(input, plan, take) {
  const scanner = new RequestScanner(LIMITS, true);
  for (let at = 0, turn = 0; at < input.length; turn++) {
    const [length, works] = plan[turn % plan.length];
    scanner.input.add(Buffer.from(new Uint8Array(input.subarray(at, at + length + 1)).buffer));
    at += length + 1;
    if (!works && at < input.length) continue;
    for (let frame = scanner.next(); frame !== undefined; frame = scanner.next()) take(frame);
  }
  return scanner;
}

test('a flattened command has all its arguments, however it was read', () => {
  const property = fc.property(commands, reads, (lists, plan) => {
    const frames = [];
    const scanner = scan(Buffer.concat(lists.map(encode)), plan, (frame) => {
      frame.flatten();
      frames.push(frame.clone());
    });
    expect(frames.map((frame, i) => encode(frame.args()).equals(encode(lists[i])))).toEqual(
      lists.map(() => true),
    );
    expect(scanner.input.size).toBe(0);
  });
  fc.assert(property, RUNS);
});

test('a command is passed on whole without being flattened, and releasing it harms no other', () => {
  let withLargeChunks = 0;
  const property = fc.property(commands, reads, fc.boolean(), (lists, plan, lastFirst) => {
    const taken = [];
    scan(Buffer.concat(lists.map(encode)), plan, (frame) => {
      const { buffer, start, end, largeChunks, ownsBuffer } = frame;
      const args = lists[taken.length];
      expect(frame.size).toBe(encode(args).length);
      for (const [i, arg] of args.slice(0, 2).entries()) expect(frame.arg(i).equals(arg)).toBe(true);
      taken.push({ buffer, start, end, largeChunks, ownsBuffer, args });
    });
    expect(taken.length).toBe(lists.length);

    for (const { buffer, start, end, largeChunks, ownsBuffer, args } of lastFirst ? taken.reverse() : taken) {
      const written = [];
      if (largeChunks === undefined) writeBuffer.add(buffer, start, end);
      else largeChunks.addToWriteBuffer(buffer, start, end);
      writeBuffer.writeTo({
        writableLength: 0,
        cork() {},
        uncork() {},
        write: (piece) => written.push(Buffer.from(piece)),
      });
      expect(Buffer.concat(written).equals(encode(args))).toBe(true);
      if (largeChunks !== undefined) withLargeChunks++;
      largeChunks?.release();
      if (ownsBuffer) freeBuffer(buffer);
    }
  });
  fc.assert(property, RUNS);
  expect(withLargeChunks).toBeGreaterThan(50);
});

test('a buffer is released only when it has its memory to itself', () => {
  const whole = Buffer.allocUnsafeSlow(20_000);
  freeBuffer(whole.subarray(1));
  expect(whole.length).toBe(20_000);
  freeBuffer(whole);
  expect(whole.length).toBe(0);
});

test('bytes are copied exactly, also those that read as a NaN', () => {
  const byte = fc.oneof(fc.constantFrom(0, 0x7f, 0xf0, 0xf4, 0xff), fc.nat(255));
  const property = fc.property(
    fc.array(byte, { maxLength: 300, size: 'max' }),
    fc.nat(9),
    fc.nat(9),
    (bytes, from, at) => {
      const source = Buffer.from([...Array(from).fill(1), ...bytes, 1]);
      const target = Buffer.alloc(at + bytes.length + 1, 2);
      expect(copyBytes(viewOf(source), from, from + bytes.length, viewOf(target), at)).toBe(
        at + bytes.length,
      );
      expect([...target]).toEqual([...Array(at).fill(2), ...bytes, 2]);
    },
  );
  fc.assert(property, RUNS);
});
