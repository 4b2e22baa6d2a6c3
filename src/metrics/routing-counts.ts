import { emptyHistogram, type Histogram } from './histogram.js';

/** The counters of routing in multi mode. */
export class RoutingCounts {
  cacheHits = 0;
  /** Shard keys that the locator was asked about. */
  cacheMisses = 0;
  readonly locatorTrips: Histogram = emptyHistogram();
  moveBatches = 0;
  moveShardKeys = 0;
  /** Commands whose keys this proxy has brought into one bucket. */
  crossBucketMoves = 0;
  /** Keys that this proxy has given a location, or moved to the bucket that their location names. */
  repairedKeys = 0;
  /** Locations that this proxy has removed because their keys no longer existed. */
  removedLocations = 0;
}
