import { emptyHistogram, type Histogram } from './histogram.js';

/** What a router with a locator counts. */
export class RoutingCounts {
  cacheHits = 0;
  /** Shard keys that the locator was asked about. */
  cacheMisses = 0;
  readonly locatorTrips: Histogram = emptyHistogram();
  moveBatches = 0;
  moveShardKeys = 0;
}
