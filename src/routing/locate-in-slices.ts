/**
 * Looks up the keys of a very large command one slice at a time. Other clients' lookups run between the
 * slices, and only one slice exists as buffers and strings at a time.
 */
import { setImmediate as nextTurn } from 'node:timers/promises';
import { ReplyError } from '../resp/encode.js';
import { areApart, locate } from './choose.js';
import type { Home, Homes, Intent, Router } from './router.js';

/** A lookup of more keys than this is done in slices. */
export const MAX_UNSLICED_KEYS = 4000;
const SLICE_KEYS = 1000;
/** How many times the keys are looked up before the command fails because their locations keep changing. */
const MAX_ROUNDS = 5;

/** A list of keys that can create its buffers on demand. An array of buffers also fits this interface. */
export interface Keys {
  readonly length: number;
  slice(from: number, to: number): readonly Buffer[];
}

/** Calls `MoveGuard.movedSince` one slice at a time. */
export function anyMovedSince({ moves }: Router, version: number, keys: Keys): boolean {
  if (moves === undefined || moves.version === version) return false;
  for (let from = 0; from < keys.length; from += SLICE_KEYS) {
    if (moves.movedSince(version, keys.slice(from, from + SLICE_KEYS))) return true;
  }
  return false;
}

/** Locates each slice. An `anchor` key is added to every slice, so that all are placed in its bucket. */
async function eachSlice(
  router: Router,
  keys: Keys,
  intent: Intent,
  anchor: readonly Buffer[] = [],
): Promise<Homes> {
  const homes = new Array<Home | undefined>(keys.length);
  for (let from = 0; from < keys.length; from += SLICE_KEYS) {
    const found = await locate(router, [...anchor, ...keys.slice(from, from + SLICE_KEYS)], intent);
    for (let i = anchor.length; i < found.length; i++) homes[from + i - anchor.length] = found[i];
    // Yield to other clients, because a fully cached slice involves no I/O.
    await nextTurn();
  }
  return homes;
}

async function allSlices(router: Router, keys: Keys, intent: Intent): Promise<Homes> {
  if (intent !== 'together') return eachSlice(router, keys, intent);
  const homes = await eachSlice(router, keys, 'read');
  if (areApart(homes) || !homes.includes(undefined)) return homes;
  const located = Math.max(
    homes.findIndex((home) => home !== undefined),
    0,
  );
  return eachSlice(router, keys, intent, keys.slice(located, located + 1));
}

/**
 * Works like `Router.locate`, except that a later call may take effect first. The result is valid in the event-loop
 * turn in which `done` is called. If some of the keys moved during the lookup, moves are blocked while it is repeated.
 */
export async function locateInSlices(
  router: Router,
  keys: Keys,
  intent: Intent,
  done: (result: Homes | Error) => void,
): Promise<void> {
  const { moves } = router;
  let result: Homes | Error = new ReplyError('TRYAGAIN the locations of these keys keep changing');
  let release: (() => void) | undefined;
  try {
    for (let round = 0; round < MAX_ROUNDS; round++) {
      if (round === 1) release = await moves?.blockMoves(() => {});
      const version = moves?.version ?? 0;
      const homes = await allSlices(router, keys, intent);
      if (anyMovedSince(router, version, keys)) continue;
      result = homes;
      break;
    }
  } catch (problem) {
    result = problem as Error;
  }
  try {
    done(result);
  } finally {
    release?.();
  }
}
