import type { Router } from '../routing/router.js';
import type { Bucket } from '../topology/bucket.js';
import { isMoving, type Place } from './key-search.js';

/** The result of a search. Like a location, it must be used in the turn in which it is read. */
export class Places {
  static readonly NONE: Places = new Places(new Map(), new Set(), undefined);

  /** `version` is that of the router's moves when the search began. */
  constructor(
    private readonly places: ReadonlyMap<string, Place>,
    /** The ids that had an entry in the store when the search began. */
    readonly backlogged: ReadonlySet<string>,
    private readonly moves: { readonly router: Router; readonly version: number } | undefined,
  ) {}

  /** Undefined for a key that was not searched for. */
  of(key: Buffer): Place | undefined {
    const { moves } = this;
    const place = moves && this.places.get(key.toString('latin1'));
    if (place === undefined || moves === undefined) return undefined;
    const { router, version } = moves;
    // A bucket may have an old copy of such a key, or be about to lose it.
    const mayMove = isMoving(router, key) || router.moves?.movedSince(version, [key]);
    return mayMove ? { kind: 'unclear', reason: 'this key is being moved' } : place;
  }

  holderOf(key: Buffer): Bucket | undefined {
    const place = this.of(key);
    return place?.kind === 'found' ? place.bucket : undefined;
  }
}
