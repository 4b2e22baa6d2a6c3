import { LRUCache } from 'lru-cache';
import { messageOf } from '../common/errors.js';
import { ReplyError } from '../resp/encode.js';
import type { Bucket } from '../topology/bucket.js';
import { type ColocationRequest, ColocationRound, type RoundParts } from './colocation-round.js';
import type { Deployment } from './deployment.js';
import { GroupChanged, Mover } from './mover.js';
import { isRefusal } from './rights.js';

/**
 * The MEMORY USAGE of the smallest key. A group with too many keys to fit the limit at this size need not be measured.
 */
const MIN_KEY_BYTES = 48;
/** A round takes no further request once it has this many keys. */
const MAX_ROUND_KEYS = 1000;
const REMEMBERED_MOVES = 10_000;

interface Queue {
  readonly mover: Mover;
  readonly scans: boolean;
  readonly waiting: ColocationRequest[];
  busy: boolean;
}

export type ColocatorOptions = Pick<RoundParts, 'maxBytes' | 'rights' | 'inUse' | 'repair' | 'onMoved'>;

/**
 * Brings the keys of a command into one bucket, for `--cross-bucket move`. Commands that wait at the same
 * time are served in one round, and share its batches. Commands that need a scan have their own queue, so
 * they delay no others. Two proxies that move keys in opposite directions cannot deadlock, because a waiting
 * command holds nothing and there is one batch at a time.
 */
export class KeyColocator {
  private readonly quick: Queue;
  private readonly scanning: Queue;
  private readonly timesMoved = new LRUCache<string, number>({
    max: REMEMBERED_MOVES,
    maxSize: 256 * REMEMBERED_MOVES,
    sizeCalculation: (_, shardKey) => shardKey.length + 1,
  });
  private closed = false;

  constructor(
    deployment: Deployment,
    private readonly options: ColocatorOptions,
  ) {
    const indexSize = Math.ceil(options.maxBytes / MIN_KEY_BYTES);
    // Eviction is allowed: a bucket that evicts is a cache, where a small move costs no more than a client's own write.
    const queue = (scans: boolean): Queue => ({
      mover: new Mover(deployment, { allowEviction: true, indexSize }),
      scans,
      waiting: [],
      busy: false,
    });
    this.quick = queue(false);
    this.scanning = queue(true);
  }

  /** Implements `Colocate`. The keys may be in different buckets again by the time the promise resolves. */
  colocate(keys: readonly Buffer[], preferred: Bucket | undefined): Promise<boolean> {
    return new Promise<boolean>((resolve, reject) => {
      this.add(this.quick, { keys, preferred, clashes: 0, resolve, reject });
    }).catch((error: unknown) => {
      if (isRefusal(error)) return false;
      throw error instanceof ReplyError
        ? error
        : new ReplyError(`TRYAGAIN cannot bring the keys into one bucket: ${messageOf(error)}`);
    });
  }

  close(): void {
    this.closed = true;
    for (const { mover } of [this.quick, this.scanning]) mover.stop();
  }

  private add(queue: Queue, request: ColocationRequest): void {
    queue.waiting.push(request);
    if (queue.busy) return;
    queue.busy = true;
    setImmediate(() => void this.work(queue));
  }

  private async work(queue: Queue): Promise<void> {
    const { waiting, mover, scans } = queue;
    while (waiting.length > 0 && !this.closed) {
      let [count, size] = [0, 0];
      while (count < waiting.length && size < MAX_ROUND_KEYS)
        size += (waiting[count++] as ColocationRequest).keys.length;
      const round = new ColocationRound(waiting.splice(0, count), {
        ...this.options,
        mover,
        scans,
        timesMoved: this.timesMoved,
        requeue: (request) => this.add(queue, request),
        requeueForScan: (request) => this.add(this.scanning, request),
      });
      await mover
        .withRetries(() => round.run())
        .catch((error: Error) => round.fail(error instanceof GroupChanged ? undefined : error));
    }
    for (const { reject } of waiting.splice(0)) reject(new Error('the proxy is shutting down'));
    queue.busy = false;
  }
}
