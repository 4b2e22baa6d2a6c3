/**
 * SCAN goes through the buckets one after another. The cursor holds all of the state, so any proxy can go on:
 *
 *     8 bits: place in the roster | 4 bits: stamp | 10 bits: mark of the Redis process | 31 bits: its own cursor
 *
 * Another process orders its keys differently. When the mark does not match, the bucket is scanned again from its
 * start: a key may then come twice, which SCAN allows, but none is missed. The stamp changes when an operator moves
 * keys, perhaps to a bucket that has been passed. The last bucket is then followed by the first again.
 *
 * A cluster's stamp is a hash and not a count, so it needs more values. It gets those that the place does not use.
 * When the roster changes, an earlier cursor is misread and its stamp does not match, which starts another pass.
 */
import type { Command } from '../../commands/spec.js';
import { array, bulk, error, request } from '../../resp/encode.js';
import { elementsOf, isError, numberOf } from '../../resp/frames.js';
import type { Router } from '../../routing/router.js';
import type { Bucket } from '../../topology/bucket.js';
import type { Plan } from './plan.js';

const CURSORS = 2 ** 31;
const MARKS = 2 ** 10;
const PLACES_AND_STAMPS = 2 ** 12;
const PLACES = 2 ** 8;
/** The stamp of a pass during which keys have moved. */
const DISTURBED = 0;

interface Cursor {
  readonly place: number;
  readonly stamp: number;
  readonly mark: number;
  readonly inner: number;
}

const encode = ({ place, stamp, mark, inner }: Cursor, stamps: number): string =>
  String(((place * stamps + stamp) * MARKS + mark) * CURSORS + inner);

const decode = (cursor: number, stamps: number): Cursor => ({
  place: Math.floor(cursor / CURSORS / MARKS / stamps),
  stamp: Math.floor(cursor / CURSORS / MARKS) % stamps,
  mark: Math.floor(cursor / CURSORS) % MARKS,
  inner: cursor % CURSORS,
});

/** The epoch tells a failover apart for certain, unless it is a multiple of four on; the run id covers the rest. */
function markOf(bucket: Bucket): number {
  const runId = Number.parseInt(bucket.identity?.runId.slice(0, 4) || '0', 16);
  return (bucket.epoch % 4) * (MARKS / 4) + (runId % (MARKS / 4));
}

const answered = (reply: Buffer): Plan => ({ requests: new Map(), finish: () => reply });

export function scanPlan({ roster, buckets, reshuffles, redirects }: Router, { frame }: Command): Plan {
  const number = Number(frame.text(1));
  if (!/^\d+$/.test(frame.text(1)) || !Number.isSafeInteger(number))
    return answered(error('ERR invalid cursor'));
  if (roster.length > PLACES) return answered(error(`ERR SCAN covers at most ${PLACES} buckets`));

  const stamps = Math.floor(PLACES_AND_STAMPS / (redirects === undefined ? PLACES : roster.length));
  const asked = decode(number, stamps);
  const now = reshuffles === undefined ? DISTURBED : 1 + (reshuffles % (stamps - 1));
  const stamp = number === 0 || asked.stamp === now ? now : DISTURBED;
  const placeFrom = (first: number): number =>
    roster.findIndex((bucket, i) => i >= first && buckets.includes(bucket));
  /** With a mark of 1, since a cursor of 0 means the end. Any mark will do at a bucket's start. */
  const startOf = (place: number): string => {
    if (placeFrom(place) >= 0) return encode({ place, stamp, mark: 1, inner: 0 }, stamps);
    return stamp === DISTURBED ? encode({ place: 0, stamp: now, mark: 1, inner: 0 }, stamps) : '0';
  };

  const place = placeFrom(asked.place);
  const bucket = roster[place];
  if (bucket === undefined) return answered(array([bulk(startOf(asked.place)), array([])]));

  const mark = markOf(bucket);
  const { term } = bucket;
  const inner = place === asked.place && asked.mark === mark ? asked.inner : 0;
  return {
    requests: new Map([[bucket, request(['SCAN', String(inner), ...frame.args(2)])]]),
    finish: ([reply]) => {
      if (isError(reply as Buffer)) return reply as Buffer;
      const [position, keys] = elementsOf(reply as Buffer) as [Buffer, Buffer];
      const next = numberOf(position);
      if (next >= CURSORS) return error("ERR a bucket's SCAN cursor does not fit in 31 bits");

      let cursor = next === 0 ? startOf(place + 1) : encode({ place, stamp, mark, inner: next }, stamps);
      // The reply may have come from another process than the cursor was meant for.
      if (bucket.term !== term || markOf(bucket) !== mark) cursor = startOf(place);
      return array([bulk(cursor), keys]);
    },
  };
}
