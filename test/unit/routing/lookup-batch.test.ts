import fc from 'fast-check';
import { expect, test } from 'vitest';
import { LookupBatch } from '../../../src/routing/locator/lookup-batch.js';

/** Answers queries one after another, as the locator does. Each placement gets a bucket that no other has. */
function answersTo(queries) {
  const locations = new Map([['a', 'old']]);
  return queries.flatMap(({ shardKeyNames, intent }) => {
    const homes = new Set(shardKeyNames.flatMap((name) => locations.get(name) ?? []));
    for (const name of shardKeyNames.filter((it) => !locations.has(it))) {
      if (intent === 'place') locations.set(name, `for ${name}`);
      if (intent === 'together' && homes.size <= 1)
        locations.set(name, [...homes][0] ?? `for ${shardKeyNames[0]}`);
    }
    return shardKeyNames.map((name) => locations.get(name) ?? null);
  });
}

function batchOf(queries) {
  const batch = new LookupBatch();
  for (const query of queries) batch.add(query);
  return batch;
}

test('a batch gives each query the answers that it would get alone, in its turn', () => {
  const query = fc.record({
    shardKeyNames: fc.array(fc.constantFrom(...'abcde'), { minLength: 1, maxLength: 3 }),
    intent: fc.constantFrom('read', 'place', 'together'),
  });
  const property = fc.property(fc.array(query, { maxLength: 8 }), (queries) => {
    const batch = batchOf(queries);
    const answers = answersTo(batch.queries);
    expect(answers.length).toBe(batch.size);
    expect(batch.indexes.map((index) => answers[index])).toEqual(answersTo(queries));
  });
  fc.assert(property, { seed: 6, numRuns: 1000 });
});

test('a shard key is read once and placed once, however many ask', () => {
  const intents = ['read', 'read', 'place', 'read', 'place'];
  expect(batchOf(intents.map((intent) => ({ shardKeyNames: ['x', 'y', 'x'], intent }))).size).toBe(4);
});
