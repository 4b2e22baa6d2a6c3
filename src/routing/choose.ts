/** Picks one bucket for a command. Each function throws a ReplyError when it cannot. */
import { quote } from '../common/quote.js';
import { ReplyError } from '../resp/encode.js';
import type { Bucket } from '../topology/bucket.js';
import type { Home, Homes, Intent, Router } from './router.js';

/** The same bucket on every proxy. */
export function firstBucket(router: Router): Bucket {
  const [first] = router.buckets;
  if (first === undefined) throw router.noBucket;
  return first;
}

/** For a command that touches no data. */
export function anyServer(router: Router): Bucket {
  return router.buckets.find((bucket) => bucket.available) ?? router.buckets[0] ?? router.standIn;
}

/** For keys with no location, which every bucket finds missing. The buckets take turns. */
export function anyBucket(router: Router): Bucket {
  const { buckets } = router;
  for (let tries = buckets.length; tries > 0; tries--) {
    router.lastChosen = (router.lastChosen + 1) % buckets.length;
    const bucket = buckets[router.lastChosen];
    if (bucket?.available) return bucket;
  }
  return firstBucket(router);
}

export function areApart(homes: Homes): boolean {
  const first = homes.find((home) => home !== undefined);
  return homes.some((home) => home !== undefined && home !== first);
}

/** The one home of keys that must be together, or undefined when none has a location. */
export function commonHome(homes: Homes, keys: readonly Buffer[]): Home | undefined {
  const first = homes.findIndex((home) => home !== undefined);
  const other = homes.findIndex((home) => home !== undefined && home !== homes[first]);
  if (other < 0) return homes[first];
  const describe = (i: number): string => `${quote(keys[i] as Buffer)} is in ${quote(homes[i]?.name ?? '')}`;
  const problem = homes[first]?.slot === -1 ? 'are in different buckets' : "don't hash to the same slot";
  throw new ReplyError(
    `CROSSSLOT Keys in request ${problem}: ${describe(first)}, ${describe(other)}. ` +
      'Give keys that are used together one {shardkey}, as in a{user1} and b{user1}',
  );
}

/** Where a command with these keys runs when none has a location. */
export function homeOfNothing(router: Router, keys: readonly Buffer[]): Bucket {
  return keys.length === 0 ? firstBucket(router) : anyBucket(router);
}

/** `Router.find` for each of several whole keys. */
export function knownHomes(router: Router, keys: readonly Buffer[]): Homes {
  return keys.map((key) => router.find(key, 0, key.length));
}

/** `Router.locate` for code that can wait. */
export function locate(router: Router, keys: readonly Buffer[], intent: Intent): Promise<Homes> {
  return new Promise((resolve, reject) => {
    const known = knownHomes(router, keys);
    if (!known.includes(undefined)) resolve(known);
    else
      router.locate(keys, intent, (result) => (result instanceof Error ? reject(result) : resolve(result)));
  });
}
