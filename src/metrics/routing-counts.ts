import { emptyHistogram, type Histogram } from './histogram.js';

/** What a router with a locator counts. */
export class RoutingCounts {
  cacheHits = 0;
  /** Shard keys that the locator was asked about. */
  cacheMisses = 0;
  readonly locatorTrips: Histogram = emptyHistogram();
  moveBatches = 0;
  moveShardKeys = 0;
  /** Commands whose keys this proxy has brought into one bucket. */
  crossBucketMoves = 0;
  /** Keys that this proxy has given a location, or brought together with theirs. */
  repairedKeys = 0;
  /** Locations of keys that were gone, which this proxy has removed. */
  removedLocations = 0;
}
