import fc from 'fast-check';
import { expect, test } from 'vitest';
import { suggestRule } from '../../../src/routing/locator/suggest-rule.js';
import { PrefixRule } from '../../../src/routing/prefix-rule.js';
import { ShardKeyFinder } from '../../../src/routing/shard-key.js';

const finderWith = (rules) => new ShardKeyFinder('cluster', '{}').withPrefixes(rules);

test.each([
  ['bull:', 'bull:mail:wait', 'bull:'],
  ['bull:', 'bull:', 'bull:'],
  ['bull:', 'bull', 'bull'],
  ['bull:', 'bull:{mail}:wait', 'mail'],
  ['user:*:', 'user:7:cart', 'user:7:'],
  ['user:*:', 'user:7:cart:items', 'user:7:'],
  ['user:*:', 'user:7', 'user:7'],
  ['user:*', 'user:7:cart', 'user:7'],
  ['*/', 'a:b/c/d', 'a:b/'],
  ['user:*: user:', 'user:7:cart', 'user:'],
  ['\xff[', '\xff[\xfe', '\xff['],
])('under the rules %j, %j has the shard key %j', (rules, key, shardKey) => {
  expect(finderWith(rules.split(' ')).nameOf(Buffer.from(key, 'latin1'))).toBe(shardKey);
});

test('text and bytes give the shard key of the shortest match, which is its own shard key', () => {
  const text = (units, minLength) => fc.string({ unit: fc.constantFrom(...units), minLength, maxLength: 5 });
  const rule = text('ab:*', 1).filter((it) => !it.includes('**'));
  const property = fc.property(fc.array(rule, { maxLength: 3 }), text('ab:', 1), (rules, key) => {
    const patterns = rules.map(
      (it) => new RegExp(`^${it.replace(/\*(?=(.?))/g, (_, next) => `[^${next || ':'}]*`)}`),
    );
    const matches = patterns
      .flatMap((pattern) => pattern.exec(key)?.[0] ?? [])
      .sort((a, b) => a.length - b.length);
    const finder = finderWith(rules);
    const shardKey = matches[0] ?? key;
    expect([finder.nameOf(Buffer.from(key)), finder.grouped]).toEqual([shardKey, matches.length > 0]);
    expect([finder.ofText(key), finder.grouped]).toEqual([shardKey, matches.length > 0]);
    expect(finder.ofText(shardKey)).toBe(shardKey);
    expect(rules.map((it) => new PrefixRule(it).matches(key))).toEqual(patterns.map((it) => it.test(key)));
  });
  fc.assert(property, { seed: 12, numRuns: 2000 });
});

test.each([
  ['q: q:wait', 'q:'],
  ['app:mail:wait app:mail:17', 'app:mail:'],
  ['user:7:cart user:7:name', 'user:*:'],
  ['user:7:cart user:8:cart', 'user:'],
  ['cart:7 cart:7:total', 'cart:*'],
  ['c7 c7:n', 'c*'],
  ['jobs.new jobs.done', 'jobs.'],
  ['left right', undefined],
])('the rule suggested for %j is %j, and it joins them', (keys, rule) => {
  expect(suggestRule(keys.split(' '))).toBe(rule);
  const finder = finderWith(rule === undefined ? [] : [rule]);
  expect(new Set(keys.split(' ').map((key) => finder.ofText(key))).size).toBe(rule === undefined ? 2 : 1);
});
