import { OperatorError } from '../../common/errors.js';
import { quote } from '../../common/quote.js';
import { bytesOf } from '../../resp/bytes.js';
import type { Bucket } from '../../topology/bucket.js';
import type { Batch } from '../batch.js';
import { present, remove } from '../bucket-scripts.js';
import { ADOPT } from '../move-scripts.js';
import { withoutNames } from '../mover.js';
import { pack } from '../packing.js';
import { scanNames } from '../scan.js';
import type { Site } from '../site.js';
import { transfer } from '../transfer.js';
import { bucketNamed, keysIn } from './buckets.js';
import { Job, type JobOptions } from './job.js';

const SCAN_COUNT = 1000;
/** Conflicts that are listed. The rest are only counted. */
const LISTED = 1000;

export interface Conflict {
  readonly key: string;
  readonly db: number;
  /** The bucket whose copy clients see. */
  readonly located: string;
  readonly other: string;
}

export interface AdoptResult {
  scanned: number;
  /** Locations written. */
  adopted: number;
  /** Keys brought to the bucket of their shard key, from another. */
  joined: number;
  /** Keys in two buckets, of which the losing copy was deleted. */
  resolved: number;
  /** Keys still in two buckets. */
  unresolved: number;
  readonly conflicts: Conflict[];
}

export interface AdoptOptions extends JobOptions {
  /** Masters to take over, beside the buckets that the locator knows. */
  readonly buckets: readonly string[];
  /** Of two copies, the one in the bucket that comes first here wins. */
  readonly prefer: readonly string[];
}

/** Keys of one database that lie in `bucket` while their location names `home`. */
interface Strays {
  readonly bucket: Bucket;
  readonly home: Bucket;
  readonly db: number;
  readonly names: readonly string[];
}

class Adoption {
  readonly result: AdoptResult = {
    scanned: 0,
    adopted: 0,
    joined: 0,
    resolved: 0,
    unresolved: 0,
    conflicts: [],
  };
  /** A scan may give a key twice. */
  private readonly listed = new Set<string>();

  constructor(
    private readonly job: Job,
    private readonly prefer: readonly Bucket[],
    private readonly total: number,
  ) {}

  async scan(bucket: Bucket, earlier: readonly Bucket[]): Promise<void> {
    const { job, result } = this;
    const { crew } = job.mover;
    await crew.join(bucket, ...earlier);
    await crew.run(bucket, async (redis) => {
      for await (const { db, names } of scanNames(redis, Buffer.from('*'), Math.min(SCAN_COUNT, job.burst))) {
        await this.adoptPage(bucket, db, names, earlier);
        result.scanned += names.length;
        await job.advance(
          { what: 'keys scanned', done: result.scanned, total: Math.max(this.total, result.scanned) },
          names.length,
        );
      }
    });
    if (!job.dryRun) await crew.replicate(job.site.locator.bucket);
  }

  private async adoptPage(
    bucket: Bucket,
    db: number,
    names: readonly string[],
    earlier: readonly Bucket[],
  ): Promise<void> {
    const { mover, site, dryRun } = this.job;
    const shardKeys = [...new Set(names.map((name) => site.shardKeys.ofText(name)))];
    const had = await mover.crew.step(ADOPT, bucket.name, pack(shardKeys), dryRun ? 0 : 1);
    const homes = new Map(shardKeys.map((shardKey, i) => [shardKey, had[i]?.toString()]));
    const namesWith = (home: string | undefined): string[] =>
      names.filter((name) => homes.get(site.shardKeys.ofText(name)) === home);

    // A real run would have given these the location of an earlier bucket that has them.
    for (const home of dryRun ? earlier : []) {
      for (const name of await this.existing(home, db, namesWith(undefined)))
        homes.set(site.shardKeys.ofText(name), home.name);
    }
    this.result.adopted += [...homes.values()].filter((home) => home === undefined).length;
    for (const home of new Set(homes.values())) {
      if (home !== undefined && home !== bucket.name)
        await this.mend({ bucket, home: bucketNamed(site, home), db, names: namesWith(home) });
    }
  }

  /** Inside a batch, so that no client writes these keys meanwhile, and no move's passing copy is taken for a stray. */
  private async mend(strays: Strays): Promise<void> {
    const { mover, site, dryRun } = this.job;
    await mover.crew.join(strays.home);
    if (dryRun) return this.settle(strays);
    const shardKeys = withoutNames(strays.names.map((name) => site.shardKeys.ofText(name)));
    await mover.hold({ kind: 'mend', from: strays.home, to: strays.bucket }, shardKeys, async (batch) => {
      await this.settle(
        {
          ...strays,
          names: strays.names.filter((name) => shardKeys.has(site.shardKeys.ofText(name))),
        },
        batch,
      );
    });
  }

  /** With no batch it only counts. */
  private async settle({ bucket, home, db, names }: Strays, batch?: Batch): Promise<void> {
    const { result, job } = this;
    const { crew } = job.mover;
    const strays = await this.existing(bucket, db, names);
    const twice = new Set(await this.existing(home, db, strays));
    const alone = strays.filter((name) => !twice.has(name));
    const winner = this.prefer.find((preferred) => preferred === bucket || preferred === home);

    if (batch !== undefined) {
      const copied = winner === bucket ? strays : alone;
      await batch.addNames(copied, db);
      const { allowEviction } = job.options;
      await transfer(crew, { from: bucket, to: home, names: copied, db, replace: true, allowEviction }, () =>
        batch.extend(),
      );
      await crew.replicate(home);
      await job.options.afterStep?.('copied');
      await batch.switch();
      await job.options.afterStep?.('switched');
      await crew.run(bucket, (redis) => remove(redis, winner === undefined ? alone : strays, db));
      await crew.replicate(bucket);
    }
    result.joined += alone.length;
    if (winner !== undefined) result.resolved += twice.size;
    else
      for (const name of twice)
        this.report({ key: bytesOf(name).toString(), db, located: home.name, other: bucket.name });
  }

  private report(conflict: Conflict): void {
    const id = JSON.stringify(conflict);
    if (this.listed.has(id)) return;
    this.result.unresolved++;
    if (this.listed.size === LISTED) return;
    this.listed.add(id);
    this.result.conflicts.push(conflict);
  }

  private async existing(bucket: Bucket, db: number, names: readonly string[]): Promise<string[]> {
    const found = await this.job.mover.crew.run(bucket, (redis) => present(redis, names));
    return found.filter((key) => key.db === db).map(({ name }) => name);
  }
}

/** Gives each key that has no location the bucket that it is in. */
export function adopt(site: Site, options: AdoptOptions): Promise<AdoptResult> {
  return Job.run(site, 'adopt', options, async (job) => {
    // A proxy's config may still name a bucket that has been drained, and given other work since.
    const drained = site.directory.roster.filter((bucket) => site.directory.stateOf(bucket) === 'drained');
    const wanted = options.buckets.filter((name) => !drained.some((bucket) => bucket.name === name));
    if (wanted.length < options.buckets.length)
      site.log.warn({ buckets: drained.map(({ name }) => name) }, 'drained buckets are left alone');
    const named = wanted.map((name) => bucketNamed(site, name));
    const prefer = options.prefer.map((name) => bucketNamed(site, name));
    const all = new Set([...site.directory.buckets, ...named]);
    const stranger = prefer.find((bucket) => !all.has(bucket));
    if (stranger !== undefined)
      throw new OperatorError(`--prefer names ${quote(stranger.name)}, which is not one of the buckets`);
    const buckets = [...new Set([...prefer, ...all])];
    if (buckets.length === 0)
      throw new OperatorError('there is no bucket to adopt keys from; name each with --bucket-name');
    if (!job.dryRun && named.length > 0) {
      await site.locator.addMembers(wanted);
      await site.directory.sync();
    }

    const counts = await Promise.all(buckets.map((bucket) => keysIn(site, bucket)));
    const adoption = new Adoption(
      job,
      prefer,
      counts.reduce((sum, keys) => sum + keys, 0),
    );
    for (const [i, bucket] of buckets.entries()) {
      await job.mover.persist(() => adoption.scan(bucket, job.dryRun ? buckets.slice(0, i) : []));
    }
    return adoption.result;
  });
}
