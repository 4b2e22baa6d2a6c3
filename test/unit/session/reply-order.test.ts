import fc from 'fast-check';
import { expect, test } from 'vitest';
import { EMPTY } from '../../../src/common/bytes.js';
import { writeBuffer } from '../../../src/io/write-buffer.js';
import { LOOK_UP_SEPARATELY } from '../../../src/routing/router.js';
import { DispatchQueue } from '../../../src/session/dispatch-queue.js';
import { ReplyQueue } from '../../../src/session/reply-queue.js';
import { range } from '../../support/commands.js';

const COUNT = 12;
const RUNS = { seed: 4, numRuns: 300 };
const anyOrder = fc.shuffledSubarray(range(COUNT), { minLength: COUNT });
const choices = fc.array(fc.boolean(), { minLength: COUNT, maxLength: COUNT });

test('replies leave in the order of their commands, and a push follows those given before it', () => {
  const property = fc.property(anyOrder, choices, choices, (order, pushes, drains) => {
    let output = '';
    const socket = { writableLength: 0, write: (piece) => (output += Buffer.from(piece).toString()) };
    const queue = new ReplyQueue({ wake() {}, onLoginRefused() {}, onErrorReply() {} });
    const drain = () => {
      queue.takeReady(true);
      writeBuffer.writeTo(socket);
    };
    const slots = range(COUNT).map(() => queue.reserve(EMPTY, 0, 0, 0));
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

test('batches of commands keep their order too, and a lookup that fails does so for its own key only', () => {
  const property = fc.property(
    fc.infiniteStream(fc.nat()),
    choices,
    choices,
    fc.nat(COUNT),
    (picks, cached, cuts, bad) => {
      const find = (key) => (cached[key[0]] ? `home ${key[0]}` : undefined);
      const fault = new Error('a bad location');
      const lookups = [];
      const queue = new DispatchQueue({
        find,
        locate: (keys, _intent, done, fromSeveralCommands) =>
          lookups.push(() =>
            done(
              keys.some(([i]) => i === bad)
                ? fromSeveralCommands
                  ? LOOK_UP_SEPARATELY
                  : fault
                : keys.map(([i]) => `home ${i}`),
            ),
          ),
      });
      const sent = [];
      const ends = [...range(COUNT).filter((i) => i > 0 && cuts[i]), COUNT];
      for (const [batch, end] of ends.entries()) {
        const keys = range(COUNT)
          .slice(ends[batch - 1], end)
          .map((i) => Buffer.of(i));
        queue.routeBatch(keys, 'place', keys.map(find), (i, result) => sent.push([keys[i][0], result]));
      }
      while (lookups.length > 0) lookups.splice(picks.next().value % lookups.length, 1)[0]();
      expect(sent).toEqual(range(COUNT).map((i) => [i, i === bad && !cached[i] ? fault : `home ${i}`]));
      expect(queue.isEmpty).toBe(true);
    },
  );
  fc.assert(property, RUNS);
});

test('a cached location is not used if its key moves while another key is looked up', () => {
  const cache = new Map([['cached', 'old']]);
  const moves = { version: 0, movedSince: (version) => version < moves.version };
  const lookups = [];
  const queue = new DispatchQueue({
    moves,
    find: (key) => cache.get(String(key)),
    locate: (keys, _intent, done) => lookups.push(() => done(keys.map(() => 'new'))),
  });
  const homes = [];
  queue.routeBatch([Buffer.from('missing'), Buffer.from('cached')], 'read', [undefined, 'old'], (_, home) =>
    homes.push(home),
  );
  moves.version++;
  cache.clear();
  while (lookups.length > 0) lookups.shift()();
  expect(homes).toEqual(['new', 'new']);
});

test('when the locator fails, a batch is not tried again, and its cached keys are sent', () => {
  const find = (key) => (String(key) === 'cached' ? 'home' : undefined);
  const lookups = [];
  const queue = new DispatchQueue({ find, locate: (_keys, _intent, done) => lookups.push(done) });
  const keys = ['a', 'cached', 'b'].map((name) => Buffer.from(name));
  const results = [];
  queue.routeBatch(keys, 'place', keys.map(find), (_, result) => results.push(result));
  const down = new Error('the locator is down');
  lookups[0](down);
  expect([results, lookups.length]).toEqual([[down, 'home', down], 1]);
});
