import type { Router } from '../routing/router.js';
import type { Bucket } from '../topology/bucket.js';
import { isMoving, type SearchResult } from './key-search.js';

/**
 * The results of a key search. A result must be used in the event-loop turn in which it is read, because a
 * move can make it stale.
 */
export class SearchResults {
  static readonly NONE: SearchResults = new SearchResults(new Map(), new Set(), undefined);

  /** `moves.version` is the version of the router's moves when the search began. */
  constructor(
    private readonly byKey: ReadonlyMap<string, SearchResult>,
    /** The ids that had an entry in the store when the search began. */
    readonly backlogged: ReadonlySet<string>,
    private readonly moves: { readonly router: Router; readonly version: number } | undefined,
  ) {}

  /** Returns the result for a key, or undefined if the key was not searched for. */
  of(key: Buffer): SearchResult | undefined {
    const { moves } = this;
    const result = moves && this.byKey.get(key.toString('latin1'));
    if (result === undefined || moves === undefined) return undefined;
    const { router, version } = moves;
    // If the key is moving or has moved, a bucket may have an old copy of it, or be about to lose it.
    const mayMove = isMoving(router, key) || router.moves?.movedSince(version, [key]);
    return mayMove ? { kind: 'unclear', reason: 'this key is being moved' } : result;
  }

  bucketOf(key: Buffer): Bucket | undefined {
    const result = this.of(key);
    return result?.kind === 'found' ? result.bucket : undefined;
  }
}
