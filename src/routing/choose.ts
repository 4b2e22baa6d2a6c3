/** Helpers that choose one bucket for a command. They throw a ReplyError when there is no suitable bucket. */
import { quote } from '../common/quote.js';
import { ReplyError } from '../resp/encode.js';
import type { Bucket } from '../topology/bucket.js';
import type { Home, Homes, Intent, Router } from './router.js';

/** Returns the first bucket, which is the same on every proxy. */
export function firstBucket(router: Router): Bucket {
  const [first] = router.buckets;
  if (first === undefined) throw router.noBucket;
  return first;
}

/** Returns a server for a command that touches no data. */
export function anyServer(router: Router): Bucket {
  return router.buckets.find((bucket) => bucket.available) ?? router.buckets[0] ?? router.standbyServer;
}

/** Returns the next available bucket, round-robin. Any bucket can answer a read of keys with no location. */
export function anyBucket(router: Router): Bucket {
  const { buckets } = router;
  for (let tries = buckets.length; tries > 0; tries--) {
    router.lastChosen = (router.lastChosen + 1) % buckets.length;
    const bucket = buckets[router.lastChosen];
    if (bucket?.available) return bucket;
  }
  return firstBucket(router);
}

/** Whether the keys that have a location are in more than one home. */
export function areApart(homes: Homes): boolean {
  const first = homes.find((home) => home !== undefined);
  return homes.some((home) => home !== undefined && home !== first);
}

/** Returns the home that the keys share, or undefined when no key has a location. Throws CROSSSLOT if they differ. */
export function commonHome(homes: Homes, keys: readonly Buffer[]): Home | undefined {
  const first = homes.findIndex((home) => home !== undefined);
  const other = homes.findIndex((home) => home !== undefined && home !== homes[first]);
  if (other < 0) return homes[first];
  const describe = (i: number): string => `${quote(keys[i] as Buffer)} is in ${quote(homes[i]?.name ?? '')}`;
  const problem = homes[first]?.hashSlot === -1 ? 'are in different buckets' : "don't hash to the same slot";
  throw new ReplyError(
    `CROSSSLOT Keys in request ${problem}: ${describe(first)}, ${describe(other)}. ` +
      'Give keys that are used together one {shardkey}, as in a{user1} and b{user1}',
  );
}

/** Returns the bucket that runs a command when none of its keys has a location. */
export function defaultBucket(router: Router, keys: readonly Buffer[]): Bucket {
  return keys.length === 0 ? firstBucket(router) : anyBucket(router);
}

/** Calls `Router.find` for each key. */
export function knownHomes(router: Router, keys: readonly Buffer[]): Homes {
  return keys.map((key) => router.find(key, 0, key.length));
}

/** The promise form of `Router.locate`. It skips the lookup when every home is cached. */
export function locate(router: Router, keys: readonly Buffer[], intent: Intent): Promise<Homes> {
  return new Promise((resolve, reject) => {
    const known = knownHomes(router, keys);
    if (!known.includes(undefined)) resolve(known);
    else
      router.locate(keys, intent, (result) => (result instanceof Error ? reject(result) : resolve(result)));
  });
}
