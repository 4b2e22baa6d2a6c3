/** The commands that find and move keys. */

import { formatBytes } from '../../common/format-bytes.js';
import { unescapeBytes } from '../../common/key-text.js';
import { quote } from '../../common/quote.js';
import { clusterMode } from '../../settings/proxy-options.js';
import { parseValue } from '../../settings/settings.js';
import { name, oneOf } from '../../settings/value-types.js';
import { type Flags, flagText, flagTexts } from '../flags.js';
import { counted, formatCount } from '../progress.js';
import { formatTable } from '../table.js';
import { adminCommand, COPY_FLAGS, JOB_FLAGS, modeOf, SCRIPT_KEYS_FLAG } from './admin.js';
import type { Command } from './command.js';

const KEY_HELP = 'A key, or a shard key. Write any byte as \\xNN, and a backslash as \\x5c.';
const BUCKET_HELP = 'The name under which Sentinel knows the master.';
/** The most conflicts that are printed as text. --json lists more. */
const MAX_SHOWN_CONFLICTS = 20;

const keyOf = (flags: Flags): Buffer => unescapeBytes(flagText(flags, 'key') ?? '');

const bucketOf = (flags: Flags): string =>
  parseValue(name, flagText(flags, 'bucket') ?? '', { origin: 'bucket' });

export const locate: Command = adminCommand({
  usage: 'locate <key>',
  summary: 'Say which bucket has a key',
  description:
    "Prints a key's shard key and bucket, and the databases in which the key exists. In cluster mode it also prints the hash slot. It exits with status 1 if the key has no location.",
  positionals: { key: KEY_HELP },
  async run({ flags, settings, admin, withDeployment }) {
    const { locateKey, locateSlot } = await import('../../admin/keys.js');
    const { withCluster } = await import('../../admin/connect.js');
    const key = keyOf(flags);
    const result =
      modeOf(settings) === 'cluster'
        ? await withCluster(admin, clusterMode(settings).seeds, (cluster) => locateSlot(cluster, key))
        : await withDeployment((deployment) => locateKey(deployment, key));
    const { bucket, master, databases, shardKey } = result;
    const subject =
      shardKey === result.key ? quote(key) : `${quote(key)}, with shard key ${quote(shardKey)},`;
    if (bucket === null) return { result, text: `${subject} has no location.`, failure: 'no such location' };

    let existence = 'Its bucket cannot be asked whether it exists.';
    if (databases !== null)
      existence =
        databases.length === 0 ? 'It does not exist now.' : `It exists in database ${databases.join(', ')}.`;
    return {
      result,
      text: `${subject} belongs to ${result.slot === undefined ? '' : `slot ${result.slot} in `}${bucket} (${master ?? 'no master'}). ${existence}`,
    };
  },
});

export const move: Command = adminCommand({
  usage: 'move <key> <bucket>',
  summary: 'Move a key to another bucket',
  description:
    'Moves a key, and all other keys with the same shard key, to an open bucket. Clients can keep using the keys: their commands wait while the keys are copied.',
  inCluster: 'move the slot with "redis-cli --cluster reshard"',
  positionals: { key: KEY_HELP, bucket: BUCKET_HELP },
  options: { ...COPY_FLAGS, ...SCRIPT_KEYS_FLAG },
  async run({ flags, withDeployment, job }) {
    const { moveKey } = await import('../../admin/keys.js');
    const result = await withDeployment((deployment) =>
      moveKey(deployment, keyOf(flags), bucketOf(flags), job()),
    );
    const { shardKey, from, to, keys } = result;
    const text =
      from === to
        ? `${quote(shardKey)} is in ${to} already.`
        : `Moved ${quote(shardKey)} from ${from} to ${to}: ${counted(keys, 'key')}.`;
    return { result, text };
  },
});

export const bucketAdd: Command = adminCommand({
  usage: 'bucket add <bucket>',
  summary: 'Open a bucket to new keys',
  description:
    'Opens a master that Sentinel monitors to new keys, or reopens a bucket that was drained. Existing keys stay where they are until "keyferry rebalance" moves them.',
  inCluster:
    'use "redis-cli --cluster add-node", and then "redis-cli --cluster rebalance --cluster-use-empty-masters"',
  positionals: { bucket: BUCKET_HELP },
  async run({ flags, withDeployment }) {
    const { addBucket } = await import('../../admin/buckets.js');
    const result = await withDeployment((deployment) => addBucket(deployment, bucketOf(flags)));
    if (!result.added) return { result, text: `${result.bucket} is open already.` };
    const next =
      result.keys > 0
        ? `It holds ${counted(result.keys, 'key')}, which the proxies serve at once.`
        : '"keyferry rebalance" moves a share of the existing keys to it.';
    return { result, text: `${result.bucket} is open to new keys. ${next}` };
  },
});

export const bucketDrain: Command = adminCommand({
  usage: 'bucket drain <bucket>',
  summary: 'Close a bucket and move its keys to the others',
  description:
    'Closes a bucket to new keys, and moves its keys to the open buckets, emptiest first. Clients can keep running. Once the bucket is drained, its servers can be switched off.',
  inCluster:
    'use "redis-cli --cluster rebalance --cluster-weight NODE=0", and then "redis-cli --cluster del-node"',
  positionals: { bucket: BUCKET_HELP },
  options: { ...COPY_FLAGS, ...SCRIPT_KEYS_FLAG },
  async run({ flags, withDeployment, job }) {
    const { drain } = await import('../../admin/buckets.js');
    const result = await withDeployment((deployment) => drain(deployment, bucketOf(flags), job()));
    const shares = Object.entries(result.to).map(([bucket, keys]) => `${formatCount(keys)} to ${bucket}`);
    return {
      result,
      text: `Drained ${result.bucket} of ${counted(result.keys, 'key')}: ${shares.join(', ')}.`,
    };
  },
});

export const bucketRemove: Command = adminCommand({
  usage: 'bucket remove <bucket>',
  summary: 'Give up a bucket that is gone for good',
  description:
    'Gives up a bucket that Sentinel no longer knows, and deletes its locations, so that its keys count as missing. If the name is only a second name for another bucket\'s server, that bucket takes over the locations instead. No key is deleted from any server. To retire a working bucket, use "keyferry bucket drain".',
  inCluster: 'use "redis-cli --cluster fix", and then CLUSTER FORGET',
  positionals: { bucket: 'The name under which Sentinel knew the master.' },
  options: JOB_FLAGS,
  async run({ flags, withDeployment, job }) {
    const { removeBucket } = await import('../../admin/remove-bucket.js');
    const result = await withDeployment((deployment) => removeBucket(deployment, bucketOf(flags), job()));
    const locations = counted(result.locations, 'location');
    const text =
      result.sameAs === null
        ? `Removed ${result.bucket} and its ${locations}. The keys that it held now count as missing.`
        : `Removed ${result.bucket}, a second name for ${result.sameAs}, which takes over its ${locations}.`;
    return { result, text };
  },
});

export const rebalance: Command = adminCommand({
  usage: 'rebalance',
  summary: 'Even out the open buckets',
  description:
    'Evens out the open buckets, moving as few keys as it can. It stops when the largest and the smallest differ by at most 5% of the average size. Clients can keep running.',
  inCluster: 'use "redis-cli --cluster rebalance"',
  options: {
    by: {
      value: 'keys|memory',
      help: 'Even out the number of keys, or the sum of their MEMORY USAGE.',
      defaultValue: 'keys',
    },
    ...COPY_FLAGS,
    ...SCRIPT_KEYS_FLAG,
  },
  async run({ flags, withDeployment, job }) {
    const by = parseValue(oneOf('keys', 'memory'), flagText(flags, 'by') ?? 'keys', { origin: '--by' });
    const operation = await import('../../admin/rebalance.js');
    const result = await withDeployment((deployment) => operation.rebalance(deployment, by, job()));
    const format = by === 'keys' ? formatCount : formatBytes;
    const rows = Object.entries(result.before).map(([bucket, load]) => [
      bucket,
      format(load),
      format(result.after[bucket] ?? 0),
    ]);
    return {
      result,
      text: `Moved ${counted(result.keys, 'key')}.\n${formatTable([['BUCKET', 'BEFORE', 'AFTER'], ...rows])}`,
    };
  },
});

export const adopt: Command = adminCommand({
  usage: 'adopt',
  summary: 'Repair the locator from the keys in the buckets',
  description:
    'Scans the buckets, gives a location to each key that has none, and moves each stray key to the bucket of its shard key. Run it after something has written to a bucket directly. Masters named by --bucket-name are taken over as buckets. Clients can keep running. It exits with status 1 if a key remains in two buckets.',
  inCluster: 'bring keys in with "keyferry import", or mend misplaced ones with "redis-cli --cluster fix"',
  options: {
    prefer: {
      value: 'BUCKET',
      help: "When a key is in two buckets, keep this bucket's copy and delete the other. If the flag is repeated, the first bucket that has a copy wins.",
    },
    ...COPY_FLAGS,
  },
  async run({ flags, settings, withDeployment, job }) {
    const operation = await import('../../admin/adopt.js');
    const prefer = flagTexts(flags, 'prefer').flatMap((text) => text.split(','));
    const result = await withDeployment((deployment) =>
      operation.adopt(deployment, { ...job(), buckets: settings.get('bucket-name'), prefer }),
    );
    const lines = [
      `Scanned ${counted(result.scanned, 'key')} and wrote ${counted(result.adopted, 'location')}.`,
      result.joined > 0 && `Brought ${counted(result.joined, 'key')} to the bucket of their shard key.`,
      result.resolved > 0 && `Deleted the losing copy of ${counted(result.resolved, 'key')}.`,
      ...result.conflicts
        .slice(0, MAX_SHOWN_CONFLICTS)
        .map(
          ({ key, db, located, other, refused }) =>
            `${quote(key)} in database ${db} is in ${located}${refused ? ` and in ${other}. Clients get an error for it` : `, which clients see, and in ${other}`}.`,
        ),
    ];
    const failure = `${counted(result.unresolved, 'key')} found in two buckets. Both copies are kept; --prefer BUCKET chooses`;
    return {
      result,
      text: lines.filter(Boolean).join('\n'),
      failure: result.unresolved > 0 ? failure : undefined,
    };
  },
});

export const gc: Command = adminCommand({
  usage: 'gc',
  summary: 'Remove the locations of keys that are gone',
  description:
    'Removes each location whose keys no longer exist, to free memory in the locator. Proxies do the same in the background unless auto-gc is off.',
  inCluster: 'a cluster stores no locations, so there is nothing to remove',
  options: { ...JOB_FLAGS, ...SCRIPT_KEYS_FLAG },
  async run({ withDeployment, job }) {
    const { collectGarbage } = await import('../../admin/gc.js');
    const result = await withDeployment((deployment) => collectGarbage(deployment, job()));
    return {
      result,
      text: `Removed ${formatCount(result.removed)} of ${counted(result.examined, 'location')}.`,
    };
  },
});
