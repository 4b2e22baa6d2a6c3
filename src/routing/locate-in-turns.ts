/**
 * Looks up the keys of a very large command a slice at a time. Other clients' lookups go between the slices, and only
 * one slice is held as buffers and strings.
 */
import { setImmediate as nextTurn } from 'node:timers/promises';
import { ReplyError } from '../resp/encode.js';
import { areApart, locate } from './choose.js';
import type { Home, Homes, Intent, Router } from './router.js';

/** A lookup of more keys than this takes turns. */
export const MANY_KEYS = 4000;
const SLICE = 1000;
/** Times that the keys are looked up again because their locations may have changed meanwhile. */
const ROUNDS = 5;

/** Keys that need not all exist as buffers at once. An array is one. */
export interface Keys {
  readonly length: number;
  slice(from: number, to: number): readonly Buffer[];
}

/** `MoveGuard.movedSince`, a slice at a time. */
export function anyMovedSince({ moves }: Router, version: number, keys: Keys): boolean {
  if (moves === undefined || moves.version === version) return false;
  for (let from = 0; from < keys.length; from += SLICE) {
    if (moves.movedSince(version, keys.slice(from, from + SLICE))) return true;
  }
  return false;
}

/** With an `anchor`, each slice is placed together with that key. */
async function eachSlice(
  router: Router,
  keys: Keys,
  intent: Intent,
  anchor: readonly Buffer[] = [],
): Promise<Homes> {
  const homes = new Array<Home | undefined>(keys.length);
  for (let from = 0; from < keys.length; from += SLICE) {
    const found = await locate(router, [...anchor, ...keys.slice(from, from + SLICE)], intent);
    for (let i = anchor.length; i < found.length; i++) homes[from + i - anchor.length] = found[i];
    // A slice that was all in the cache has given no one else a turn.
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
 * Like `Router.locate`, but a later call may take effect first. `done` is called in a turn in which the result
 * holds. If a move has touched the keys meanwhile, further moves wait while they are looked up again.
 */
export async function locateInTurns(
  router: Router,
  keys: Keys,
  intent: Intent,
  done: (result: Homes | Error) => void,
): Promise<void> {
  const { moves } = router;
  let result: Homes | Error = new ReplyError('TRYAGAIN the locations of these keys keep changing');
  let release: (() => void) | undefined;
  try {
    for (let round = 0; round < ROUNDS; round++) {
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
