import { stat } from 'node:fs/promises';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { flushBackendLater, flushBackendsIfDue } from '../../../src/io/flush-scheduler.js';
import { socketsPolledRecently } from '../../../src/io/last-poll.js';
import { until } from '../../support/poll.js';

const stall = (ms) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);

test('a flush in the middle of a long turn does not count as a poll of the sockets', async () => {
  // What follows runs among the callbacks of a poll, as a client's read does.
  await stat('.');
  const answers = [];
  flushBackendLater({ flush: () => answers.push(socketsPolledRecently()) });
  flushBackendsIfDue(1);
  stall(60);
  flushBackendsIfDue(1);
  await nextTurn();
  answers.push(socketsPolledRecently());
  expect(answers).toEqual([false, false]);
  await until(socketsPolledRecently, { what: 'the sockets to be polled' });
});

test('a write waits after a long turn, but not for ever when every turn is long', async () => {
  const answers = [];
  stall(60);
  while (answers.length < 10 && !answers.includes(true)) {
    answers.push(socketsPolledRecently());
    stall(60);
    await nextTurn();
  }
  expect(answers.slice(0, 2)).toEqual([false, false]);
  expect(answers.at(-1)).toBe(true);
});
