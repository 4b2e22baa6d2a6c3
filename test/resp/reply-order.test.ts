import fc from 'fast-check';
import { expect, test } from 'vitest';
import { EMPTY } from '../../src/resp/bytes.js';
import { gatherer } from '../../src/resp/gather.js';
import { DispatchQueue } from '../../src/server/dispatch-queue.js';
import { ReplyQueue } from '../../src/server/reply-queue.js';
import { range } from '../commands/helpers.js';

const COUNT = 12;
const RUNS = { seed: 4, numRuns: 300 };
const anyOrder = fc.shuffledSubarray(range(COUNT), { minLength: COUNT });
const choices = fc.array(fc.boolean(), { minLength: COUNT, maxLength: COUNT });

test('replies leave in the order of their commands, and a push follows those given before it', () => {
  const property = fc.property(anyOrder, choices, choices, (order, pushes, drains) => {
    let output = '';
    const socket = { writableLength: 0, write: (piece) => (output += Buffer.from(piece).toString()) };
    const queue = new ReplyQueue({ wake() {}, denied() {}, failed() {} });
    const drain = () => {
      queue.drain(true);
      gatherer.writeTo(socket);
    };
    const slots = range(COUNT).map(() => queue.open(EMPTY, 0, 0, 0));
    for (const [step, index] of order.entries()) {
      slots[index].answer(Buffer.from(`r${index} `));
      if (pushes[step]) queue.push(Buffer.from(`p${step} `));
      if (drains[step]) drain();
    }
    drain();

    const written = output.trim().split(' ');
    const pushed = range(COUNT).filter((step) => pushes[step]);
    expect(written.filter((word) => word[0] === 'r')).toEqual(range(COUNT).map((i) => `r${i}`));
    expect(written.filter((word) => word[0] === 'p')).toEqual(pushed.map((step) => `p${step}`));
    for (const step of pushed) {
      const lastGiven = Math.max(...order.slice(0, step + 1));
      expect(written.indexOf(`p${step}`)).toBeGreaterThan(written.indexOf(`r${lastGiven}`));
    }
    expect([queue.length, queue.bytes]).toEqual([0, 0]);
  });
  fc.assert(property, RUNS);
});

test('commands are sent on in order, whichever of them miss the cache and whenever their lookups end', () => {
  const property = fc.property(anyOrder, choices, (order, cached) => {
    const lookups = [];
    const queue = new DispatchQueue({
      find: (key) => (cached[key[0]] ? 'bucket' : undefined),
      locate: ([key], _intent, done) => {
        lookups[key[0]] = done;
      },
    });
    const sent = [];
    for (const i of range(COUNT)) queue.routeTogether([Buffer.of(i)], 'read', () => sent.push(i));
    for (const i of order) lookups[i]?.(['bucket']);
    expect(sent).toEqual(range(COUNT));
    expect(queue.isEmpty).toBe(true);
  });
  fc.assert(property, RUNS);
});
