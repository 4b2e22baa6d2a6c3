/**
 * Guards against writing to a former master after a stall. Sentinel promotes a replica about 100 ms after it
 * announces a failover. A process that was stalled for that long, by garbage collection, a huge value or a
 * CPU quota, must read its sockets again before it writes.
 */
import { performance } from 'node:perf_hooks';
import { afterNextPoll } from './flush-scheduler.js';

/** If the sockets were last polled longer ago than this, they are polled again before a write. */
const MAX_POLL_AGE_MS = 40;
/** A new poll is recorded once the last is this old, so that no write has to wait under steady traffic. */
const RENEW_MS = 10;
/** After this many tries, a poll counts as recent. Otherwise a run of long turns would block all writes. */
const MAX_TRIES = 3;

/** All data that arrived before this time has been read. */
let readUpTo = Number.NEGATIVE_INFINITY;
let renewing = false;
let tries = 0;

/** Returns whether it is safe to write to a master. If not, the caller tries again at the end of the turn. */
export function socketsPolledRecently(): boolean {
  const now = performance.now();
  if (now - readUpTo >= RENEW_MS && !renewing) {
    renewing = true;
    afterNextPoll(() => {
      renewing = false;
      readUpTo = ++tries < MAX_TRIES ? now : performance.now();
    });
  }
  if (now - readUpTo >= MAX_POLL_AGE_MS) return false;
  tries = 0;
  return true;
}
