import { expect, test } from 'vitest';
import { emptyHistogram, observe, quantile } from '../../../src/metrics/histogram.js';
import { HotKeys } from '../../../src/metrics/hot-keys.js';
import { Meter } from '../../../src/metrics/meter.js';
import { addUp } from '../../../src/metrics/number-tree.js';

test('samples are few under load, fall evenly on a pipeline, and stand for all its commands', () => {
  const meter = new Meter();
  meter.startSampling();
  meter.close();
  const weights = Array(16).fill(0);
  let samples = 0;
  for (let i = 0; i < 1_600_000; i++) {
    if (!meter.count(0)) continue;
    weights[i % 16] += meter.takeSample();
    samples++;
  }
  expect(samples).toBeLessThan(3000);
  expect(Math.abs(weights.reduce((a, b) => a + b) / 1_600_000 - 1)).toBeLessThan(0.2);
  expect(Math.min(...weights)).toBeGreaterThan(10_000);
});

test('a hot key stands out among any number of others, and decays when its use stops', () => {
  const keys = new HotKeys();
  for (let i = 0; i < 50_000; i++) keys.add(Buffer.from(i % 20 === 0 ? 'hot' : `cold:${i}`), 1);
  expect(keys.top(1)[0][0]).toBe('hot');
  expect(keys.top(1000).length).toBeLessThanOrEqual(256);
  for (let second = 0; second < 120; second++) keys.decay();
  expect(keys.top(1)).toEqual([]);
});

test('metrics are added up field by field, whatever the names of the fields', () => {
  const [slow, fast] = [emptyHistogram(), emptyHistogram()];
  observe(slow, 60);
  observe(fast, 0.002, 99);
  const sum = addUp([
    { latency: slow, by: { constructor: 1 } },
    { latency: fast, by: { b: 2 } },
  ]);
  expect(sum.by).toEqual({ constructor: 1, b: 2 });
  expect([quantile(sum.latency, 0.99), quantile(sum.latency, 1), quantile(emptyHistogram(), 0.5)]).toEqual([
    0.0025,
    10,
    null,
  ]);
});
