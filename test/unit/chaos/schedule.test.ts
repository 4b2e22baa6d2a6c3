import { expect, test } from 'vitest';
import { DATA_FAULTS } from '../../chaos/data-faults.js';
import { PROCESS_FAULTS } from '../../chaos/faults.js';
import { Random } from '../../chaos/random.js';
import { FAULTS, HIDDEN_FAULTS, ROUND_CATEGORIES, schedule } from '../../chaos/schedule.js';

const runOf = (seed: number) =>
  schedule(Object.keys(FAULTS), ROUND_CATEGORIES.length, new Random(`${seed} faults`));

test('a run has its share of different faults of each category whatever the seed, and ends with a data fault', () => {
  for (let seed = 0; seed < 100; seed++) {
    const faults = runOf(seed);
    const kindsOf = (category) => new Set(faults.filter((fault) => fault in category)).size;
    expect([DATA_FAULTS, PROCESS_FAULTS, HIDDEN_FAULTS].map(kindsOf)).toEqual([4, 3, 2]);
    expect(faults.at(-1) in DATA_FAULTS).toBe(true);
    expect(runOf(seed)).toEqual(faults);
  }
});

test('the first twenty seeds use every fault', () => {
  const used = Array.from({ length: 20 }, (_, i) => runOf(i + 1)).flat();
  expect(new Set(used)).toEqual(new Set(Object.keys(FAULTS)));
});
