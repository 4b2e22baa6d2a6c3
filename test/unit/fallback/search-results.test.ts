import { expect, test } from 'vitest';
import { SearchResults } from '../../../src/fallback/search-results.js';
import { MoveLocks } from '../../../src/routing/locator/move-locks.js';
import { ShardKeyFinder } from '../../../src/routing/shard-key.js';

test('a key is not used where it was found while its move is open, or once one has begun', async () => {
  const moves = new MoveLocks(new ShardKeyFinder('cluster', '{}'), 1000);
  const found = new Map(['a{tag}', 'b'].map((key) => [key, { kind: 'found' }]));
  const search = () => new SearchResults(found, new Set(), { router: { moves }, version: moves.version });
  const kinds = (results) => [...found.keys()].map((key) => results.of(Buffer.from(key)).kind);
  const before = search();
  await moves.lock(new Set(['tag']), false);
  expect(kinds(search())).toEqual(['unclear', 'found']);
  moves.release();
  expect(kinds(search())).toEqual(['unclear', 'found']);
  moves.end();
  expect([kinds(before), kinds(search())]).toEqual([
    ['unclear', 'found'],
    ['found', 'found'],
  ]);
});
