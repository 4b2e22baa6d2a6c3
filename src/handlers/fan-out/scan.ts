/**
 * SCAN goes through the buckets one after another. The cursor holds all the state, so any proxy can continue:
 *
 *     8 bits: index in `Router.roster` | 4 bits: stamp | 10 bits: fingerprint | 31 bits: the bucket's cursor
 *
 * The fingerprint identifies the Redis process, since another process orders its keys differently. When the
 * fingerprint does not match, the bucket is scanned again from its start. A key may then be returned twice,
 * which SCAN allows, but no key is missed.
 *
 * The stamp changes when an operator moves keys, perhaps to a bucket that has already been scanned. The scan
 * then makes another pass over all buckets. A cluster's stamp is a hash and not a count, so it needs more
 * values, and gets those that the index does not use. When a cluster's roster changes, an earlier cursor is
 * misread and its stamp does not match, which also starts another pass.
 *
 * A call that reaches the end of a bucket continues with the next, until it has COUNT keys. It asks no bucket
 * twice, so its work is bounded even when MATCH matches nothing.
 */
import type { Command } from '../../commands/spec.js';
import { array, bulk, error, request } from '../../resp/encode.js';
import { elementsOf, isError, numberOf } from '../../resp/frames.js';
import type { RequestFrame } from '../../resp/request-frame.js';
import type { Router } from '../../routing/router.js';
import type { Bucket } from '../../topology/bucket.js';
import type { Ask, Plan } from './plan-types.js';

const CURSORS = 2 ** 31;
const FINGERPRINTS = 2 ** 10;
const INDEXES_AND_STAMPS = 2 ** 12;
const MAX_BUCKETS = 2 ** 8;
/** The stamp of a pass during which keys have moved. */
const KEYS_MOVED = 0;
const DEFAULT_COUNT = 10;

interface Cursor {
  readonly index: number;
  readonly stamp: number;
  readonly fingerprint: number;
  readonly bucketCursor: number;
}

/** A bucket that is still to be scanned, as it was when the call began. */
interface Part extends Omit<Cursor, 'stamp'> {
  readonly bucket: Bucket;
  readonly term: number;
}

const encode = ({ index, stamp, fingerprint, bucketCursor }: Cursor, stamps: number): string =>
  String(((index * stamps + stamp) * FINGERPRINTS + fingerprint) * CURSORS + bucketCursor);

const decode = (cursor: number, stamps: number): Cursor => ({
  index: Math.floor(cursor / CURSORS / FINGERPRINTS / stamps),
  stamp: Math.floor(cursor / CURSORS / FINGERPRINTS) % stamps,
  fingerprint: Math.floor(cursor / CURSORS) % FINGERPRINTS,
  bucketCursor: cursor % CURSORS,
});

/**
 * Returns a fingerprint of the bucket's master process. The epoch's two bits detect a failover for certain,
 * unless the epoch has advanced by a multiple of four. The run id covers the other cases.
 */
function fingerprintOf(bucket: Bucket): number {
  const runId = Number.parseInt(bucket.identity?.runId.slice(0, 4) || '0', 16);
  return (bucket.epoch % 4) * (FINGERPRINTS / 4) + (runId % (FINGERPRINTS / 4));
}

const answered = (reply: Buffer): Plan => ({ requests: new Map(), finish: () => reply });

/** Returns the COUNT option, unvalidated. Redis checks the options when the first bucket is asked. */
function countOf(frame: RequestFrame): number {
  let count = DEFAULT_COUNT;
  for (let i = 2; i < frame.count; i += 2) if (frame.word(i) === 'count') count = Number(frame.text(i + 1));
  return Math.min(count, Number.MAX_SAFE_INTEGER);
}

export function scanPlan(router: Router, { frame }: Command): Plan {
  const { roster, buckets, reshardVersion, redirects } = router;
  const number = Number(frame.text(1));
  if (!/^\d+$/.test(frame.text(1)) || !Number.isSafeInteger(number))
    return answered(error('ERR invalid cursor'));
  if (roster.length > MAX_BUCKETS) return answered(error(`ERR SCAN covers at most ${MAX_BUCKETS} buckets`));

  const stamps = Math.floor(INDEXES_AND_STAMPS / (redirects === undefined ? MAX_BUCKETS : roster.length));
  const asked = decode(number, stamps);
  const now = reshardVersion === undefined ? KEYS_MOVED : 1 + (reshardVersion % (stamps - 1));
  const stamp = number === 0 || asked.stamp === now ? now : KEYS_MOVED;
  const indexFrom = (first: number): number =>
    roster.findIndex((bucket, i) => i >= first && buckets.includes(bucket));
  /**
   * Returns the cursor for the start of a bucket. Its fingerprint is 1 because a cursor of 0 means the end,
   * and any fingerprint is valid at the start.
   */
  const startOf = (index: number): string => {
    if (indexFrom(index) >= 0) return encode({ index, stamp, fingerprint: 1, bucketCursor: 0 }, stamps);
    return stamp === KEYS_MOVED
      ? encode({ index: 0, stamp: now, fingerprint: 1, bucketCursor: 0 }, stamps)
      : '0';
  };

  const parts = roster.flatMap((bucket, index): Part[] => {
    if (index < asked.index || !buckets.includes(bucket)) return [];
    const fingerprint = fingerprintOf(bucket);
    const bucketCursor = index === asked.index && asked.fingerprint === fingerprint ? asked.bucketCursor : 0;
    return [{ bucket, index, fingerprint, bucketCursor, term: bucket.term }];
  });
  const options = frame.args(2);
  const requestFor = ({ bucketCursor }: Part, ...more: string[]): Buffer =>
    request(['SCAN', String(bucketCursor), ...options, ...more]);

  /** Returns whether this call may scan another bucket. If not, the next call does, so the keys found need not wait. */
  async function mayGoOnTo({ bucket }: Part, moving: AbortSignal | undefined): Promise<boolean> {
    // Only a cluster moves keys while a SCAN is running.
    if (redirects !== undefined) await router.refresh();
    return bucket.available && !moving?.aborted && router.reshardVersion === reshardVersion;
  }

  async function askSequentially(ask: Ask, moving: AbortSignal | undefined): Promise<Buffer> {
    const found: Buffer[][] = [];
    let left = countOf(frame);
    let cursor = startOf(asked.index);
    for (const part of parts) {
      const { bucket, index, fingerprint, term } = part;
      const isFirst = found.length === 0;
      if (!isFirst && (left <= 0 || !(await mayGoOnTo(part, moving)))) break;
      // Redis uses the last COUNT, so this COUNT overrides the client's.
      const reply = await ask(bucket, isFirst ? requestFor(part) : requestFor(part, 'COUNT', String(left)));
      if (isError(reply)) {
        if (isFirst) return reply;
        break;
      }
      const [position, page] = elementsOf(reply) as [Buffer, Buffer];
      const next = numberOf(position);
      if (next >= CURSORS) return error("ERR a bucket's SCAN cursor does not fit in 31 bits");
      const keys = elementsOf(page);
      found.push(keys);
      left -= keys.length;

      // The reply may have come from a different Redis process than the cursor was meant for.
      const isReplaced = bucket.term !== term || fingerprintOf(bucket) !== fingerprint;
      if (isReplaced) cursor = startOf(index);
      else
        cursor =
          next === 0 ? startOf(index + 1) : encode({ index, stamp, fingerprint, bucketCursor: next }, stamps);
      if (isReplaced || next !== 0) break;
    }
    return array([bulk(cursor), array(found.flat())]);
  }

  return { requests: new Map(parts.map((part) => [part.bucket, requestFor(part)])), askSequentially };
}
