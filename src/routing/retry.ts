/** Runs work that takes several steps at the home of its keys, and retries it when the keys move or are redirected. */
import { randomInt } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { type Redirection, redirectionIn } from '../backend/redirection.js';
import { error, ReplyError } from '../resp/encode.js';
import { isErrorWith } from '../resp/frames.js';
import type { Bucket } from '../topology/bucket.js';
import { areApart, commonHome, knownHomes, locate } from './choose.js';
import type { BeforeRun, Home, Intent, Permit, Route, Router } from './router.js';

/** How many times one command's keys are colocated before it fails because other moves keep separating them. */
export const MAX_COLOCATIONS = 20;
/** This many redirections in a row are followed without a pause, because MOVED followed by ASK is normal. */
const MAX_IMMEDIATE_REDIRECTS = 2;
const MAX_PAUSE_MS = 50;
/** A command that spent this long at a node was blocked there, so its redirect count and timeout start again. */
const MIN_BLOCKED_MS = 500;

/** The value that work returns in place of a reply when it had no effect and must start again at the keys' home. */
export const RETRY: Buffer = Buffer.from('again');

/** The keys that `withHome` must find a home for, and the conditions for running the work. */
export interface HomeRequest {
  readonly keys: readonly Buffer[];
  readonly intent: Intent;
  /** The bucket to move the keys to if they are in several buckets. */
  readonly preferred?: Bucket | undefined;
  /** No key of the deployment may move while the work runs. */
  readonly blocksMoves?: boolean | undefined;
  readonly beforeRun?: BeforeRun | undefined;
  /** Checked before keys are placed or moved, and before moves are blocked. */
  readonly permit: Permit;
}

/**
 * Moves keys into one bucket, with a random delay from the third attempt on. Resolves to false when the proxy
 * may not move keys.
 */
export async function colocate(
  router: Router,
  keys: readonly Buffer[],
  attempt: number,
  preferred?: Bucket,
): Promise<boolean> {
  if (attempt > MAX_COLOCATIONS) throw new ReplyError('TRYAGAIN other commands keep moving these keys apart');
  if (attempt > 2) await sleep(randomInt(5 * attempt));
  return router.colocate?.(keys, preferred) ?? false;
}

/**
 * Runs `work` at the home that the keys share, which is undefined when no key has a location. A move of the
 * keys aborts the `moving` signal and waits for the work to finish. The work must send nothing new after that
 * signal, because a mover that has suspended this proxy does not wait.
 */
export async function withHome(
  router: Router,
  { keys, intent, preferred, blocksMoves, beforeRun, permit }: HomeRequest,
  work: (home: Home | undefined, moving: AbortSignal) => Promise<Buffer>,
): Promise<Buffer> {
  const { moves } = router;
  for (let colocations = 0, mayColocate = router.colocate !== undefined; ; ) {
    let preparation: Promise<void> | undefined;
    const moving = new AbortController();
    const known = blocksMoves ? undefined : knownHomes(router, keys);
    const isKnown = known !== undefined && !known.includes(undefined);
    const places = intent !== 'read' && !isKnown;
    const check =
      places || (blocksMoves && router.redirects === undefined && moves !== undefined)
        ? permit.check()
        : undefined;
    if (check !== undefined) await check;
    const release = blocksMoves ? await moves?.blockMoves(() => moving.abort()) : undefined;
    let stopListening: (() => void) | undefined;
    try {
      const version = moves?.version ?? 0;
      const homes = await (isKnown ? known : locate(router, keys, intent));
      if (moves?.movedSince(version, keys)) continue;
      const isRunnable = !mayColocate || !areApart(homes);
      const home = isRunnable ? commonHome(homes, keys) : undefined;
      if (isRunnable) preparation = beforeRun?.(home);
      if (isRunnable && preparation === undefined) {
        const result = work(home, moving.signal);
        stopListening = moves?.beforeMove(keys, async () => {
          moving.abort();
          await result.catch(() => {});
        });
        const reply = await result;
        if (reply === RETRY) continue;
        return reply;
      }
    } finally {
      stopListening?.();
      release?.();
    }
    // Both steps may start a move batch, so they run only after this command has stopped blocking moves.
    await (preparation ?? permit.check(true));
    if (preparation === undefined) mayColocate = await colocate(router, keys, ++colocations, preferred);
  }
}

/**
 * Turns the failure of a bucket that has lost its last hash slot into TRYAGAIN, so that the command is
 * retried at the slot's new owner.
 */
function slotLossIn(reply: Buffer, { gone, failure }: Bucket): Redirection | undefined {
  if (!gone || failure === undefined || !isErrorWith(reply, failure)) return undefined;
  return { reply, kind: 'TRYAGAIN', slot: undefined, host: undefined, port: undefined };
}

/** Repeats `attempt` until it is not redirected, and returns its reply. `first` is the route of the first attempt. */
export async function followRedirects(
  { redirects }: Pick<Router, 'redirects'>,
  home: Home,
  attempt: (route: Route) => Promise<Buffer>,
  first: Route = { bucket: home.bucket, asking: false },
): Promise<Buffer> {
  let route = first;
  for (let count = 0, since = 0; ; count++) {
    const triedAt = performance.now();
    const reply = await attempt(route).catch((problem: unknown) => {
      if (problem instanceof ReplyError && problem.message === route.bucket.failure)
        return error(problem.message);
      throw problem;
    });
    const redirection =
      redirects &&
      (redirectionIn(reply) ?? (home.hashSlot < 0 ? undefined : slotLossIn(reply, route.bucket)));
    // A redirection for another hash slot can only be a script's own reply, so it goes to the client.
    if (
      redirects === undefined ||
      redirection === undefined ||
      (redirection.slot ?? home.hashSlot) !== home.hashSlot
    )
      return reply;

    const now = performance.now();
    if (count === 0 || now - triedAt > MIN_BLOCKED_MS) [count, since] = [0, now];
    if (now - since > redirects.timeoutMs) {
      throw new ReplyError(
        `ERR the cluster has not settled where the keys of ${home.name} are; the command had no effect`,
      );
    }
    if (count >= MAX_IMMEDIATE_REDIRECTS) await sleep(Math.min(2 * count, MAX_PAUSE_MS));
    route = await redirects.follow(home, redirection);
  }
}
