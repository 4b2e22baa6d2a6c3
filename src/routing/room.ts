import type { Bucket } from '../topology/bucket.js';
import { infoField } from '../topology/control-client.js';
import type { Topology } from '../topology/topology.js';

const SAMPLE_MS = 1000;
/** With no memory limit to go by, the fullest bucket is taken to have this share of its size to spare. */
const ASSUMED_SPARE = 0.1;
/** The bucket with the most room gets at most this many keys for each that another one gets, unless that is full. */
const STEEPEST = 10;

export interface Memory {
  readonly used: number;
  /** 0 for no limit. */
  readonly limit: number;
}

/** Each bucket's chance of getting a new key, in whole numbers. Undefined is a bucket that has not been measured. */
export function weightsByRoom(buckets: readonly (Memory | undefined)[]): number[] {
  const assumedLimit = Math.max(...buckets.map((memory) => memory?.used ?? 0)) * (1 + ASSUMED_SPARE);
  const rooms = buckets.map((memory) => memory && Math.max((memory.limit || assumedLimit) - memory.used, 0));
  const most = Math.max(...rooms.map((room) => room ?? 0));
  if (most === 0) return buckets.map(() => 1);
  return rooms.map((room) =>
    room === 0 ? 0 : Math.round(1000 * Math.max((room ?? 0) / most, 1 / STEEPEST)),
  );
}

/** Follows how full the buckets are, for `--placement least-memory`. */
export class RoomSampler {
  private readonly memory = new Map<Bucket, Memory>();
  private readonly asking = new Set<Bucket>();
  private sampledAt = Number.NEGATIVE_INFINITY;

  constructor(private readonly topology: Topology) {}

  weights(buckets: readonly Bucket[]): number[] {
    return weightsByRoom(buckets.map((bucket) => this.memory.get(bucket)));
  }

  /** Does nothing when the last sample is recent. */
  async sample(buckets: readonly Bucket[]): Promise<void> {
    if (performance.now() - this.sampledAt < SAMPLE_MS) return;
    this.sampledAt = performance.now();
    await Promise.allSettled(
      buckets.filter((bucket) => !this.asking.has(bucket)).map((bucket) => this.ask(bucket)),
    );
  }

  private async ask(bucket: Bucket): Promise<void> {
    this.asking.add(bucket);
    try {
      const info = await this.topology.control(bucket).run((redis) => redis.info('memory'));
      this.memory.set(bucket, {
        used: Number(infoField(info, 'used_memory')),
        limit: Number(infoField(info, 'maxmemory')),
      });
    } finally {
      this.asking.delete(bucket);
    }
  }
}
