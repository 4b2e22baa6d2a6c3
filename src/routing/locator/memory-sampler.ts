import { infoField } from '../../common/info.js';
import type { Bucket } from '../../topology/bucket.js';
import type { Topology } from '../../topology/topology.js';

/** A bucket counts as full when less than this reserve is free. The reserve leaves room for Redis's client buffers. */
export const RESERVE = { share: 0.01, minBytes: 256 * 1024, maxBytes: 32 * 1024 * 1024 } as const;
/** Without `maxmemory`, the fullest bucket is assumed to have this fraction of its size free. */
const ASSUMED_SPARE = 0.1;
/** The highest ratio between the placement weights of two buckets that both have room. */
const MAX_WEIGHT_RATIO = 10;

export interface MemoryUsage {
  readonly used: number;
  /** `maxmemory`, or 0 for no limit. */
  readonly limit: number;
}

export interface MemoryReport extends MemoryUsage {
  /** `maxmemory-policy`. */
  readonly policy: string;
}

/** Parses INFO MEMORY. `used` is the figure that Redis compares with `maxmemory`. */
export function memoryOf(info: string): MemoryReport {
  const number = (name: string): number => Number(infoField(info, name) ?? 0);
  return {
    used: number('used_memory') - number('mem_not_counted_for_evict'),
    limit: number('maxmemory'),
    policy: infoField(info, 'maxmemory_policy') ?? 'noeviction',
  };
}

/** Returns the bytes that a server can take before it is full. */
export function freeBytesOf({ used, limit }: MemoryUsage): number {
  if (limit === 0) return Number.POSITIVE_INFINITY;
  const reserve = Math.min(Math.max(limit * RESERVE.share, RESERVE.minBytes), RESERVE.maxBytes);
  return Math.max(Math.floor(limit - used - reserve), 0);
}

/** Returns each bucket's chance of getting a new key, as integers. A bucket not yet sampled is passed as undefined. */
export function weightsByFreeMemory(buckets: readonly (MemoryUsage | undefined)[]): number[] {
  const assumedLimit = Math.max(...buckets.map((memory) => memory?.used ?? 0)) * (1 + ASSUMED_SPARE);
  const rooms = buckets.map((memory) => memory && Math.max((memory.limit || assumedLimit) - memory.used, 0));
  const most = Math.max(...rooms.map((room) => room ?? 0));
  if (most === 0) return buckets.map(() => 1);
  return rooms.map((room) =>
    room === 0 ? 0 : Math.round(1000 * Math.max((room ?? 0) / most, 1 / MAX_WEIGHT_RATIO)),
  );
}

/** Samples the buckets' memory use, so that new keys go to buckets with room. */
export class MemorySampler {
  private readonly memory = new Map<Bucket, MemoryUsage>();
  private readonly full = new Set<Bucket>();
  private readonly asking = new Set<Bucket>();

  /** `weighted` is true for `--placement least-memory`. */
  constructor(
    private readonly topology: Topology,
    private readonly weighted = true,
  ) {}

  /** Returns the buckets' placement weights, or undefined when every bucket has the same chance. */
  weights(buckets: readonly Bucket[]): number[] | undefined {
    return this.weighted ? weightsByFreeMemory(buckets.map((bucket) => this.memory.get(bucket))) : undefined;
  }

  /** Whether the bucket refuses writes, or is about to, because it has no room and nothing to evict. */
  isFull(bucket: Bucket): boolean {
    return this.full.has(bucket);
  }

  async sample(buckets: readonly Bucket[]): Promise<void> {
    await Promise.allSettled(
      buckets.filter((bucket) => !this.asking.has(bucket)).map((bucket) => this.ask(bucket)),
    );
  }

  private async ask(bucket: Bucket): Promise<void> {
    const info = (section: string): Promise<string> =>
      this.topology.control(bucket).run((redis) => redis.info(section));
    this.asking.add(bucket);
    try {
      const memory = memoryOf(await info('memory'));
      this.memory.set(bucket, memory);
      const full =
        freeBytesOf(memory) === 0 &&
        (memory.policy === 'noeviction' ||
          (memory.policy.startsWith('volatile') && !/expires=[1-9]/.test(await info('keyspace'))));
      if (full) this.full.add(bucket);
      else this.full.delete(bucket);
    } finally {
      this.asking.delete(bucket);
    }
  }
}
