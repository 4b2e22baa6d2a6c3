/** For work that takes more than one step at the home of its keys, which may change meanwhile. */
import { randomInt } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { type Redirection, redirectionIn } from '../backend/redirection.js';
import { error, ReplyError } from '../resp/encode.js';
import { isErrorWith } from '../resp/frames.js';
import type { Bucket } from '../topology/bucket.js';
import { areApart, commonHome, knownHomes, locate } from './choose.js';
import type { BeforeRun, Home, Intent, Permit, Route, Router } from './router.js';

/** Times that one command's keys are brought together, only for another's move to part them again. */
export const MAX_COLOCATIONS = 20;
/** Redirections in a row that are followed at once: MOVED and then ASK is normal. */
const PROMPT_REDIRECTS = 2;
const LONGEST_PAUSE_MS = 50;
/** A command that stayed for this long at a node had arrived, and was waiting there. */
const SETTLED_MS = 500;

/** What work returns in place of a reply when it has had no effect, and must start again wherever the keys are now. */
export const RETRY: Buffer = Buffer.from('again');

export interface Need {
  readonly keys: readonly Buffer[];
  readonly intent: Intent;
  /** Where to bring the keys if they are apart. */
  readonly preferred?: Bucket | undefined;
  /** No key at all may move meanwhile. */
  readonly blocksMoves?: boolean | undefined;
  readonly beforeRun?: BeforeRun | undefined;
  /** Checked before keys are placed, moved or kept still. */
  readonly permit: Permit;
}

/**
 * Brings keys that are apart together, for the `attempt`th time. Waits a little first when that keeps being undone.
 * Gives false when the keys must stay apart.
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
 * Runs `work` at the one home of the keys, which is undefined when none has a location. A move of the keys waits
 * for the work, and signals it to hurry. After that signal the work must send nothing new: a move that has cut
 * this proxy off does not wait.
 */
export async function withHome(
  router: Router,
  { keys, intent, preferred, blocksMoves, beforeRun, permit }: Need,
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
    // Either may need a batch, which must not find this command holding it up.
    await (preparation ?? permit.check(true));
    if (preparation === undefined) mayColocate = await colocate(router, keys, ++colocations, preferred);
  }
}

/** A bucket that has lost its last slot fails what was waiting for it. That can be tried again at the slot's new home. */
function evictionIn(reply: Buffer, { disowned, failure }: Bucket): Redirection | undefined {
  if (!disowned || failure === undefined || !isErrorWith(reply, failure)) return undefined;
  return { reply, kind: 'TRYAGAIN', slot: undefined, host: undefined, port: undefined };
}

/** Makes attempts until one is not redirected, and gives its reply. `first` is where to start, if not at home. */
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
      redirects && (redirectionIn(reply) ?? (home.slot < 0 ? undefined : evictionIn(reply, route.bucket)));
    // One for another slot can only be a script's own reply.
    if (redirects === undefined || redirection === undefined || (redirection.slot ?? home.slot) !== home.slot)
      return reply;

    const now = performance.now();
    if (count === 0 || now - triedAt > SETTLED_MS) [count, since] = [0, now];
    if (now - since > redirects.timeoutMs) {
      throw new ReplyError(
        `ERR the cluster has not settled where the keys of ${home.name} are; the command had no effect`,
      );
    }
    if (count >= PROMPT_REDIRECTS) await sleep(Math.min(2 * count, LONGEST_PAUSE_MS));
    route = await redirects.follow(home, redirection);
  }
}
