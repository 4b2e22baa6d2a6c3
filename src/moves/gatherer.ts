import { messageOf } from '../common/errors.js';
import { quote } from '../common/quote.js';
import { bytesOf } from '../resp/bytes.js';
import { ReplyError } from '../resp/encode.js';
import type { Bucket } from '../topology/bucket.js';
import { totalOf } from './bucket-scripts.js';
import type { GroupIndex } from './group-index.js';
import { Mover } from './mover.js';
import type { Site } from './site.js';

/** By MEMORY USAGE. A side with more names than fit in the limit at this size need not be measured. */
const SMALLEST_KEY_BYTES = 48;

interface Side {
  readonly index: GroupIndex;
  readonly shardKeys: readonly string[];
  readonly bytes: number;
}

/**
 * Brings the keys of one command into one bucket, for `--cross-bucket move`. It holds nothing while it waits for
 * its turn, and there is one batch at a time, so two proxies that pull in opposite directions cannot deadlock.
 */
export class Gatherer {
  private readonly mover: Mover;
  private last: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly site: Site,
    private readonly maxBytes: number,
  ) {
    this.mover = new Mover(site, {
      allowEviction: true,
      indexSize: Math.ceil(maxBytes / SMALLEST_KEY_BYTES),
    });
  }

  /** The keys may be apart again by the time that this resolves. `preferred` is a bucket that should not be left. */
  gather(keys: readonly Buffer[], preferred: Bucket | undefined): Promise<void> {
    const shardKeys = [...new Set(keys.map((key) => this.site.shardKeys.nameOf(key)))];
    const gathered = this.last.then(() => this.mover.persist(() => this.run(shardKeys, preferred)));
    this.last = gathered.catch(() => {});
    return gathered.catch((error: unknown) => {
      throw error instanceof ReplyError
        ? error
        : new ReplyError(`TRYAGAIN cannot bring the keys into one bucket: ${messageOf(error)}`);
    });
  }

  close(): void {
    this.mover.close();
  }

  private async run(shardKeys: readonly string[], preferred: Bucket | undefined): Promise<void> {
    const { locator, directory } = this.site;
    const homes = await locator.read(shardKeys);
    const buckets = [...new Set(homes)].flatMap((name) =>
      name === null ? [] : (directory.bucket(name) ?? []),
    );
    if (buckets.length < 2) return;

    const sides: Side[] = [];
    const survey = async ([bucket, ...others]: readonly Bucket[]): Promise<void> => {
      if (bucket === undefined) return this.moveSides(sides, preferred);
      const here = shardKeys.filter((_, i) => homes[i] === bucket.name);
      return this.mover.withIndex(bucket, new Set(here), async (index) => {
        const bytes = index.overflowed
          ? this.maxBytes + 1
          : totalOf(await this.mover.measure(index, here)).bytes;
        sides.push({ index, shardKeys: here, bytes });
        await survey(others);
      });
    };
    await survey(buckets);
  }

  private async moveSides(sides: readonly Side[], preferred: Bucket | undefined): Promise<void> {
    const { directory } = this.site;
    const leaving = (to: Bucket): Side[] => sides.filter(({ index }) => index.bucket !== to);
    const cost = (to: Bucket): number => leaving(to).reduce((sum, { bytes }) => sum + bytes, 0);

    const open = directory.buckets.filter((bucket) => !directory.isClosed(bucket));
    const own = sides.map(({ index }) => index.bucket).filter((bucket) => open.includes(bucket));
    // Ties go to the earlier bucket, so that all proxies pull the same way.
    const [cheapest] = open
      .filter((bucket) => own.length === 0 || own.includes(bucket))
      .sort((a, b) => cost(a) - cost(b));
    if (cheapest === undefined) throw directory.noBucket;
    const to =
      preferred !== undefined && own.includes(preferred) && cost(preferred) <= this.maxBytes
        ? preferred
        : cheapest;

    if (cost(to) > this.maxBytes) {
      const named = sides.map(
        ({ shardKeys, index }) =>
          `${quote(bytesOf(shardKeys[0] as string))} is in ${quote(index.bucket.name)}`,
      );
      throw new ReplyError(
        `CROSSSLOT Keys in request are in different buckets (${named.join(', ')}), and bringing them together would ` +
          `move more than cross-bucket-limit, ${this.maxBytes} bytes. Give keys that are used together one {shardkey}`,
      );
    }
    for (const { index, shardKeys } of leaving(to)) {
      // A clash that stays is a stray copy. One that goes away was another mover's, of the same keys.
      const [clash] = (await this.mover.move(index, shardKeys, to)).clashes;
      if (clash !== undefined)
        throw new Error(`${quote(bytesOf(clash))} is in two buckets; "keyferry adopt" mends that`);
    }
  }
}
