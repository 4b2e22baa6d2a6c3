import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { LocationCache } from '../../../src/routing/locator/location-cache.js';
import { ShardKeyFinder } from '../../../src/routing/shard-key.js';
import { range } from '../../support/commands.js';

describe('shard keys', () => {
  test.each([
    ['plain', 'plain', 'plain'],
    ['', '', ''],
    ['key{tag}', 'tag', 'tag'],
    ['{tag}key', 'tag', '{tag}key'],
    ['a{b}{c}', 'b', 'b}{c'],
    ['a{{b}}', '{b', '{b}'],
    ['a{}{b}', 'a{}{b}', '}{b'],
    ['a{}', 'a{}', ''],
    ['a{b', 'a{b', 'a{b'],
    ['a}b{', 'a}b{', 'a}b{'],
    ['\xff{\xfe\0}', '\xfe\0', '\xfe\0'],
  ])('%j has %j by the cluster rule and %j by the suffix rule', (key, cluster, suffix) => {
    const by = (rule) => new ShardKeyFinder(rule, '{}').of(Buffer.from(key, 'latin1')).toString('latin1');
    expect([by('cluster'), by('suffix')]).toEqual([cluster, suffix]);
  });

  test('other delimiters take the place of the braces', () => {
    expect(`${new ShardKeyFinder('cluster', '<>').of(Buffer.from('{a}<b>'))}`).toBe('b');
    expect(`${new ShardKeyFinder('cluster', '::').of(Buffer.from('a:b:c'))}`).toBe('b');
  });

  test('the bytes around a key play no part', () => {
    const text = fc.string({ unit: fc.constantFrom(...'{}ab'), maxLength: 6 });
    const property = fc.property(
      fc.constantFrom('cluster', 'suffix'),
      text,
      text,
      text,
      (rule, before, key, after) => {
        const finder = new ShardKeyFinder(rule, '{}');
        const alone = `${finder.of(Buffer.from(key))}`;
        finder.find(Buffer.from(before + key + after), before.length, before.length + key.length);
        expect((before + key + after).slice(finder.start, finder.end)).toBe(alone);
      },
    );
    fc.assert(property, { seed: 6, numRuns: 500 });
  });
});

describe('the location cache', () => {
  const set = (cache, key, value) => cache.set(key, value);
  const get = (cache, key) => cache.find(Buffer.from(`<${key}>`, 'latin1'), 1, key.length + 1);

  test('drops the least recently used location', () => {
    const cache = new LocationCache(2);
    set(cache, 'a', 1);
    set(cache, 'b', 2);
    get(cache, 'a');
    set(cache, 'c', 3);
    expect(['a', 'b', 'c'].map((key) => get(cache, key))).toEqual([1, undefined, 3]);
  });

  test('holds nothing at size 0', () => {
    const cache = new LocationCache(0);
    set(cache, 'a', 1);
    expect(get(cache, 'a')).toBeUndefined();
  });

  test('holds fewer shard keys when they are huge', () => {
    const cache = new LocationCache(1000);
    const keys = range(30).map((i) => `${i}`.padEnd(100_000));
    for (const key of keys) set(cache, key, 1);
    expect(keys.filter((key) => get(cache, key))).toEqual(keys.slice(-10));
  });

  test('never gives a location that has been replaced, forgotten or cleared, however often it was used', () => {
    const key = fc
      .tuple(fc.nat(12), fc.constantFrom(0, 7, 8, 30, 200))
      .map(([i, length]) => `${i}`.padEnd(length, '\xff'));
    const step = fc.tuple(
      fc.constantFrom('get', 'get', 'get', 'set', 'set', 'forget', 'clear'),
      key,
      fc.nat(3),
    );
    const property = fc.property(
      fc.array(step, { size: 'large' }),
      fc.constantFrom(3, 0x3fffffff),
      (steps, hashMask) => {
        const cache = new LocationCache(6, hashMask);
        const model = new Map();
        for (const [action, name, value] of steps) {
          if (action === 'clear') for (const it of [cache, model]) it.clear();
          if (action === 'set' || action === 'forget') {
            for (const it of [cache, model]) it.set(name, action === 'set' ? value : undefined);
            expect(get(cache, name)).toBe(model.get(name));
          }
          for (const other of model.has(name) ? model.keys() : [name])
            expect([undefined, model.get(other)]).toContain(get(cache, other));
        }
      },
    );
    fc.assert(property, { seed: 8, numRuns: 60 });
  });

  test('keeps a shard key that is in use while many others come and go', () => {
    const cache = new LocationCache(100);
    set(cache, 'popular', 1);
    for (const i of range(1000)) {
      set(cache, `passing${i}`, 2);
      expect(get(cache, 'popular')).toBe(1);
    }
    expect(get(cache, 'passing0')).toBe(undefined);
  });

  test('keeps shard keys with the same hash apart as they are set, replaced and forgotten', () => {
    const keys = ['', '\xfe', '\xff', 'ab'];
    const changes = fc.array(fc.tuple(fc.constantFrom(...keys), fc.option(fc.nat(), { nil: undefined })));
    const property = fc.property(changes, (list) => {
      const cache = new LocationCache(10, 0);
      for (const [key, value] of list) set(cache, key, value);
      const model = new Map(list);
      expect(keys.map((key) => get(cache, key))).toEqual(keys.map((key) => model.get(key)));
    });
    fc.assert(property, { seed: 7 });
  });
});
