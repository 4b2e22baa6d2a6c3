import { expect } from 'vitest';
import { chooseTarget } from '../../../src/moves/choose-target.js';
import { test } from '../../support/fixtures.js';

test.each([
  ['the larger side', { x: 100, y: 5000 }, {}, { to: 'y' }],
  ['the first of two alike', { x: 100, y: 200 }, {}, { to: 'x' }],
  ['the last of two alike, a second later', { x: 200, y: 100 }, { tiesGoTo: 'last' }, { to: 'y' }],
  ['the watched side', { x: 100, y: 5000 }, { preferred: 'x' }, { to: 'x' }],
  ['the later bucket during a SCAN', { x: 5000, y: 100 }, { isScanning: true }, { to: 'y' }],
  ['a group, unmeasured, for a small key', { x: undefined, y: 100 }, {}, { to: 'x' }],
  ['nowhere before a group is measured, for a larger key', { x: undefined, y: 5000 }, {}, 'measure'],
  ['an open bucket when theirs are closed', { x: 1, y: 1 }, { open: ['z'] }, { to: 'z' }],
  ['nowhere when both are over the limit', { x: 20_000, y: 20_000 }, {}, 'too large'],
])('the target is %s', (_, sizes, circumstances, choice) => {
  const sides = Object.entries(sizes).map(([place, bytes]) => ({ place, bytes, penaltyKb: 0 }));
  const usual = { open: ['x', 'y', 'z'], maxBytes: 10_000, isScanning: false, tiesGoTo: 'first' };
  expect(chooseTarget(sides, { ...usual, ...circumstances })).toEqual(choice);
});
