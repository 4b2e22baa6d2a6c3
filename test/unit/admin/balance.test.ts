import fc from 'fast-check';
import { expect, test } from 'vitest';
import { isBalanced, planTransfers } from '../../../src/admin/balance.js';
import { batchesOf } from '../../../src/moves/batch-size.js';
import { pack, unpack } from '../../../src/moves/packing.js';
import { weightsByFreeMemory } from '../../../src/routing/locator/memory-sampler.js';

const seeded = { seed: 5, numRuns: 500 };
const sum = (numbers) => numbers.reduce((a, b) => a + b, 0);

test('a plan balances any loads, and moves no more than bringing each to the mean would', () => {
  const anyLoads = fc.array(fc.oneof(fc.nat(30), fc.nat(3000), fc.nat(1e9)), { minLength: 1, maxLength: 12 });
  fc.assert(
    fc.property(anyLoads, (loads) => {
      const transfers = planTransfers(loads);
      const after = [...loads];
      for (const { from, to, amount } of transfers) {
        after[from] -= amount;
        after[to] += amount;
      }
      const mean = sum(loads) / loads.length;
      expect(isBalanced(after)).toBe(true);
      expect(transfers.filter(({ from }) => transfers.some(({ to }) => to === from))).toEqual([]);
      expect(sum(transfers.map(({ amount }) => amount))).toBeLessThanOrEqual(
        sum(loads.map((load) => Math.max(load - Math.floor(mean), 0))),
      );
    }),
    seeded,
  );
});

test('loads within five percent are left alone', () => {
  expect(planTransfers([1000, 1020, 975])).toEqual([]);
  expect(planTransfers([1000, 1040, 975])).not.toEqual([]);
});

test('batches keep every group in order, and only a group on its own exceeds the limit', () => {
  const groups = fc.array(fc.record({ shardKey: fc.string(), keys: fc.nat(30), bytes: fc.nat(1e6) }));
  fc.assert(
    fc.property(groups, (all) => {
      const batches = [...batchesOf(all, 20)];
      expect(batches.flat()).toEqual(all);
      for (const batch of batches.filter(({ length }) => length > 1)) {
        expect(sum(batch.map(({ keys }) => keys))).toBeLessThanOrEqual(20);
        expect(sum(batch.map(({ bytes }) => bytes))).toBeLessThanOrEqual(2 * 1024 * 1024);
      }
    }),
    seeded,
  );
});

test('names of any bytes come out of a packed list as they went in', () => {
  const name = fc.uint8Array().map((bytes) => Buffer.from(bytes).toString('latin1'));
  fc.assert(
    fc.property(fc.array(name), (names) => void expect(unpack(pack(names))).toEqual(names)),
    seeded,
  );
});

test('a bucket at its memory limit gets no new key, unless all are', () => {
  const [full, half, empty] = weightsByFreeMemory([100, 50, 0].map((used) => ({ used, limit: 100 })));
  expect([full, half / empty]).toEqual([0, 0.5]);
  expect(weightsByFreeMemory([100, 120].map((used) => ({ used, limit: 100 })))).toEqual([1, 1]);
});
