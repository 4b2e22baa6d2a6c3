import { ReplyError } from '../resp/encode.js';
import type { Bucket } from '../topology/bucket.js';
import type { Homes, Intent, Router } from './router.js';

/** The router of single mode, where every key is in the same bucket. */
export class SingleRouter implements Router {
  readonly sharded = false;
  lastChosen = 0;
  readonly moves = undefined;
  readonly redirects = undefined;
  readonly colocate = undefined;
  readonly reshardVersion = 0;
  readonly roster: readonly Bucket[];
  readonly buckets: readonly Bucket[];
  readonly standbyServer: Bucket;

  constructor(private readonly bucket: Bucket) {
    this.standbyServer = bucket;
    this.roster = [bucket];
    this.buckets = this.roster;
  }

  get noBucket(): Error {
    return new ReplyError(this.bucket.failure);
  }

  async start(): Promise<void> {
    await this.bucket.whenAvailable();
  }

  find(): Bucket {
    return this.bucket;
  }

  locate(keys: readonly Buffer[], _intent: Intent, done: (result: Homes) => void): void {
    done(keys.map(() => this.bucket));
  }

  shardKey(key: Buffer): Buffer {
    return key;
  }

  async refresh(): Promise<void> {}

  onBuckets(): () => void {
    return () => {};
  }

  close(): void {}
}
