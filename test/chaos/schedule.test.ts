import { expect, test } from 'vitest';
import { DATA_FAULTS } from './data-faults.js';
import { Random } from './random.js';
import { FAULTS } from './run.js';
import { schedule } from './schedule.js';

test('seven rounds have four different data faults whatever the seed, and end with one', () => {
  for (let seed = 0; seed < 100; seed++) {
    const faults = schedule(Object.keys(FAULTS), 7, new Random(String(seed)));
    expect(new Set(faults.filter((fault) => fault in DATA_FAULTS)).size).toBe(4);
    expect(faults.at(-1) in DATA_FAULTS).toBe(true);
  }
});
