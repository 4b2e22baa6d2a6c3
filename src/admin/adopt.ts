import { bytesOf } from '../common/bytes.js';
import { OperatorError } from '../common/errors.js';
import { quote } from '../common/quote.js';
import type { Deployment } from '../moves/deployment.js';
import { assertDistinctMasters } from '../moves/preflight.js';
import { resetProxyCaches } from '../repair/cache-reset.js';
import type { RepairResult } from '../repair/key-repairer.js';
import { initialProgress, RepairPass, scopeOf } from '../repair/repair-pass.js';
import { refuseOtherLayout } from '../routing/locator/state/other-deployments.js';
import { type Doubt, withDoubt } from '../routing/locator/state/state.js';
import { withFoundKeys } from '../script-keys/records.js';
import type { Bucket } from '../topology/bucket.js';
import { bucketNamed } from './buckets.js';
import { Job, type JobOptions } from './job.js';

/** The maximum number of conflicts that are listed. The rest are only counted. */
const MAX_LISTED_CONFLICTS = 1000;
/** The maximum number of keys from each page that may be added to script records as examples. */
const MAX_EXAMPLES = 16;

export interface Conflict {
  readonly key: string;
  readonly db: number;
  /** The bucket whose copy clients see, unless `refused`. */
  readonly located: string;
  readonly other: string;
  /** Nothing says which copy is right, so clients get an error. */
  readonly refused?: true;
}

export interface AdoptResult {
  scanned: number;
  /** The number of locations written. */
  adopted: number;
  /** The number of misplaced keys that are now in the bucket that their location names. */
  joined: number;
  /** The number of forks that were settled by deleting one copy. */
  resolved: number;
  /** The number of keys that are still in two buckets. */
  unresolved: number;
  readonly conflicts: Conflict[];
}

export interface AdoptOptions extends JobOptions {
  /** The names of masters to take over, in addition to the buckets that the locator knows. */
  readonly buckets: readonly string[];
  /** Bucket names. Of a forked key's two copies, the copy in the bucket that comes first here wins. */
  readonly prefer: readonly string[];
}

export interface RepairRequest {
  readonly buckets: readonly Bucket[];
  /** See `KeyRepairOptions.prefer`. */
  readonly prefer?: readonly Bucket[] | undefined;
  /** What a dry run covers. A real run covers the deployment's doubts for which `settles` returns true. */
  readonly doubt: Omit<Doubt, 'id'>;
  settles(doubt: Doubt): boolean;
}

/** Runs the repair that a proxy would run by itself, as an operator's job. */
export async function repairNow(
  job: Job,
  { buckets, prefer, doubt, settles }: RepairRequest,
): Promise<AdoptResult> {
  const { deployment, mover, dryRun } = job;
  const { state, shardKeys } = deployment;
  const result: AdoptResult = {
    scanned: 0,
    adopted: 0,
    joined: 0,
    resolved: 0,
    unresolved: 0,
    conflicts: [],
  };
  /** The forks listed so far. SCAN may return a key twice. */
  const listed = new Set<string>();
  const count = ({ adopted, joined, resolved, forks }: RepairResult): void => {
    result.adopted += adopted;
    result.joined += joined;
    result.resolved += resolved;
    for (const [id, { key, db, located, other, isSettled }] of forks) {
      if (listed.has(id)) continue;
      result.unresolved++;
      if (listed.size === MAX_LISTED_CONFLICTS) continue;
      listed.add(id);
      result.conflicts.push({
        key: bytesOf(key).toString(),
        db,
        located,
        other,
        ...(isSettled ? {} : { refused: true }),
      });
    }
  };

  const all =
    state.current && !dryRun ? scopeOf(state.current, state.facts?.proxies ?? [], state.now) : undefined;
  const doubts = all?.doubts.filter(settles) ?? [{ id: '', ...doubt }];
  const scripts = doubts.some(({ cause }) => cause === 'script') ? (all?.scripts ?? {}) : {};
  const progress = initialProgress({ doubts, scripts }, state.now);
  const pass = new RepairPass(mover, {
    dryRun,
    mayMove: true,
    prefer,
    buckets,
    pageSize: job.maxBatchKeys,
    async afterPage({ scanned, total }, keys, bucket, repaired) {
      count(repaired);
      result.scanned = scanned;
      const found = [...repaired.misplaced].slice(0, MAX_EXAMPLES);
      const { current } = state;
      if (
        !dryRun &&
        current !== undefined &&
        withFoundKeys(current, bucket.name, found, shardKeys) !== current
      )
        await state.update((before) => withFoundKeys(before, bucket.name, found, shardKeys));
      await job.advance({ what: 'keys scanned', done: scanned, total }, keys);
    },
  });
  await pass.run(progress);
  if (!dryRun) await pass.conclude(progress);
  return result;
}

/**
 * Runs `keyferry adopt`, which gives each key that has no location the bucket that it is in. Meanwhile the
 * proxies search the buckets for every key.
 */
export function adopt(deployment: Deployment, options: AdoptOptions): Promise<AdoptResult> {
  return Job.run(deployment, 'adopt', options, async (job) => {
    const { registry, state, log } = deployment;
    // A proxy's config may still name a bucket that was drained, and whose server is now used for something else.
    const drained = registry.roster.filter((bucket) => registry.stateOf(bucket) === 'drained');
    const wanted = options.buckets.filter((name) => !drained.some((bucket) => bucket.name === name));
    if (wanted.length < options.buckets.length)
      log.warn({ buckets: drained.map(({ name }) => name) }, 'drained buckets are left alone');
    const named = wanted.map((name) => bucketNamed(deployment, name));
    const prefer = options.prefer.map((name) => bucketNamed(deployment, name));
    const all = new Set([...registry.buckets, ...named]);
    const unknown = prefer.find((bucket) => !all.has(bucket));
    if (unknown !== undefined)
      throw new OperatorError(`--prefer names ${quote(unknown.name)}, which is not one of the buckets`);
    const buckets = [...new Set([...prefer, ...all])];
    if (buckets.length === 0)
      throw new OperatorError('there is no bucket to adopt keys from; name each with --bucket-name');

    await refuseOtherLayout(deployment, 'command', wanted);
    await assertDistinctMasters(deployment, [...buckets, ...registry.aliases.all]);

    const doubt = { cause: 'adopt', reason: '"keyferry adopt" was run' } as const;
    if (!job.dryRun) {
      if (named.length > 0) await deployment.locator.addMembers(wanted);
      await registry.sync();
      await state.create();
      const unlisted = state.current?.doubts.filter(({ cause }) => cause === 'unlisted-master') ?? [];
      if (unlisted.length > 0)
        log.warn(
          { masters: unlisted.map(({ bucket }) => bucket) },
          'these masters hold keys, and are taken not to be buckets',
        );
      await state.update((before) =>
        withDoubt(
          { ...before, doubts: before.doubts.filter(({ cause }) => cause !== 'unlisted-master') },
          doubt,
        ),
      );
      await resetProxyCaches(job.mover);
    }
    return repairNow(job, { buckets, prefer, doubt, settles: () => true });
  });
}
