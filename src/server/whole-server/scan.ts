/**
 * SCAN goes through the buckets one after another. The cursor holds all of the state, so any proxy can go on:
 *
 *     9 bits: place in the roster | 12 bits: mark of the Redis process | 32 bits: that process's own cursor
 *
 * Another process orders its keys differently. When the mark does not match, the bucket is scanned again from its
 * start: a key may then come twice, which SCAN allows, but none is missed.
 */
import type { Command } from '../../commands/spec.js';
import { array, bulk, error, request } from '../../resp/encode.js';
import { elementsOf, isError, numberOf } from '../../resp/frames.js';
import type { Router } from '../../routing/router.js';
import type { Bucket } from '../../topology/bucket.js';
import type { Plan } from './plan.js';

const CURSORS = 2 ** 32;
const MARKS = 2 ** 12;
const PLACES = 2 ** 9;

/** The epoch tells a failover apart for certain, unless it is a multiple of eight on; the run id covers the rest. */
function markOf(bucket: Bucket): number {
  const runId = Number.parseInt(bucket.identity?.runId.slice(0, 4) || '0', 16);
  return (bucket.epoch % 8) * (MARKS / 8) + (runId % (MARKS / 8));
}

const cursorOf = (place: number, mark: number, inner: number): number =>
  (place * MARKS + mark) * CURSORS + inner;

const answered = (reply: Buffer): Plan => ({ requests: new Map(), finish: () => reply });

export function scanPlan({ roster, buckets }: Router, { frame }: Command): Plan {
  const cursor = Number(frame.text(1));
  if (!/^\d+$/.test(frame.text(1)) || !Number.isSafeInteger(cursor))
    return answered(error('ERR invalid cursor'));
  if (roster.length > PLACES) return answered(error(`ERR SCAN covers at most ${PLACES} buckets`));

  const placeFrom = (first: number): number =>
    roster.findIndex((bucket, i) => i >= first && buckets.includes(bucket));
  const asked = Math.floor(cursor / CURSORS / MARKS);
  const place = placeFrom(asked);
  const bucket = roster[place];
  if (bucket === undefined) return answered(array([bulk('0'), array([])]));

  const mark = markOf(bucket);
  const { term } = bucket;
  const inner = place === asked && Math.floor(cursor / CURSORS) % MARKS === mark ? cursor % CURSORS : 0;
  return {
    requests: new Map([[bucket, request(['SCAN', String(inner), ...frame.args(2)])]]),
    finish: ([reply]) => {
      if (isError(reply as Buffer)) return reply as Buffer;
      const [position, keys] = elementsOf(reply as Buffer) as [Buffer, Buffer];
      const next = numberOf(position);
      if (next >= CURSORS) return error("ERR a bucket's SCAN cursor does not fit in 32 bits");

      let result = cursorOf(place, mark, next);
      // The reply may have come from another process than the cursor was meant for. Never 0, which means the end.
      if (bucket.term !== term || markOf(bucket) !== mark) result = cursorOf(place, 1, 0);
      else if (next === 0) result = placeFrom(place + 1) < 0 ? 0 : cursorOf(place + 1, 0, 0);
      return array([bulk(String(result)), keys]);
    },
  };
}
