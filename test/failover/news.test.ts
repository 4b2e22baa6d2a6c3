import { setImmediate as nextTurn } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { newsIsFresh } from '../../src/backend/news.js';

test('a write waits after a long turn, but not for ever when every turn is long', async () => {
  const answers = [];
  while (answers.length < 10 && !answers.includes(true)) {
    answers.push(newsIsFresh());
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 60);
    await nextTurn();
  }
  expect(answers.slice(0, 2)).toEqual([false, false]);
  expect(answers.at(-1)).toBe(true);
});
