/**
 * Sentinel promotes a replica about 100 ms after it says that it will. A process that was held up for that long, by
 * a collection, a huge value or a CPU quota, must read its sockets again before it writes to what was the master.
 */
import { performance } from 'node:perf_hooks';
import { afterNextPoll } from './flush-scheduler.js';

/** Nothing is written on news that is older than this. */
const STALE_MS = 40;
/** Under steady traffic the news is renewed this early, so that no write waits for it. */
const RENEW_MS = 10;
/** When every turn is long, no news is ever fresh. After this many tries it has to do. */
const TRIES = 3;

/** All that arrived before this time has been read. */
let readUpTo = Number.NEGATIVE_INFINITY;
let renewing = false;
let tries = 0;

/** When it says no, try again at the end of the turn. */
export function socketsPolledRecently(): boolean {
  const now = performance.now();
  if (now - readUpTo >= RENEW_MS && !renewing) {
    renewing = true;
    afterNextPoll(() => {
      renewing = false;
      readUpTo = ++tries < TRIES ? now : performance.now();
    });
  }
  if (now - readUpTo >= STALE_MS) return false;
  tries = 0;
  return true;
}
