/** Runs the blocking commands: the list and sorted-set pops, XREAD and XREADGROUP. */

import type { ConnectionHandle } from '../backend/call.js';
import { type Call, REPEATABLE } from '../backend/call.js';
import { ASKING, redirectionIn } from '../backend/redirection.js';
import { optionsOf, XREAD_OPTIONS } from '../commands/keys.js';
import type { Command } from '../commands/spec.js';
import { EMPTY } from '../common/bytes.js';
import { type Bytes, request } from '../resp/encode.js';
import { elementsOf, isError, textOf } from '../resp/frames.js';
import { defaultBucket } from '../routing/choose.js';
import { followRedirects, RETRY, withHome } from '../routing/retry.js';
import type { Route } from '../routing/router.js';
import { CommandPermit } from '../session/rights/permit.js';
import { BlockedCall, block } from './blocked-call.js';
import type { ProxySession } from './context.js';
import { routingKeys } from './forward.js';

const TIMEOUT_LAST = /^(blpop|brpop|brpoplpush|blmove|bzpopmin|bzpopmax)$/;
/** A command that is written within this time keeps the client's timeout. Later, the elapsed time is subtracted. */
const KEEP_TIMEOUT_MS = 100;

const isStreamRead = ({ spec }: Command): boolean => spec.name === 'xread' || spec.name === 'xreadgroup';

/** Returns the index of the timeout, or undefined for a stream read without BLOCK and for a module's command. */
function timeoutIndex(command: Command): number | undefined {
  const { spec, frame } = command;
  if (spec.name === 'blmpop' || spec.name === 'bzmpop') return 1;
  if (!isStreamRead(command)) return TIMEOUT_LAST.test(spec.name) ? frame.count - 1 : undefined;
  let index: number | undefined;
  for (const [option, next] of optionsOf(frame, 1, XREAD_OPTIONS)) {
    if (option === 'streams') break;
    if (option === 'block') index = next;
  }
  return index;
}

export function blocks(command: Command): boolean {
  return command.spec.route === 'blocking' && (!isStreamRead(command) || timeoutIndex(command) !== undefined);
}

function withTimeLeft(command: Command, args: readonly Bytes[], elapsedMs: number): Buffer {
  const index = timeoutIndex(command);
  const unitMs = isStreamRead(command) ? 1 : 1000;
  const timeoutMs = index === undefined ? 0 : Number(command.frame.text(index)) * unitMs;
  if (index === undefined || !(timeoutMs > 0)) return request(args);
  // Leave at least 2 ms, because Redis could round less down to 0, which means no timeout.
  return request(args.with(index, String(Math.max(Math.ceil(timeoutMs - elapsedMs), 2) / unitMs)));
}

/**
 * Replaces each `$` in `args` by the stream's current last ID, for later attempts. At a new master, `$` would
 * skip the entries added in between. XREVRANGE is pipelined just before the XREAD, so it adds no round trip.
 */
function pinLatestIds(
  connection: ConnectionHandle,
  { spec, frame }: Command,
  args: Bytes[],
  asking: boolean,
): void {
  const keys = spec.name === 'xread' ? spec.keys(frame) : [];
  for (const key of keys) {
    const id = key + keys.length;
    if (args[id]?.toString() !== '$') continue;
    if (asking) connection.addPrelude(ASKING);
    connection.addPrelude(request(['XREVRANGE', frame.arg(key), '+', '-', 'COUNT', '1']), (entries) => {
      if (isError(entries)) return;
      const [latest] = elementsOf(entries);
      args[id] = latest === undefined ? '0-0' : textOf(elementsOf(latest)[0] as Buffer);
    });
  }
}

export async function runBlocking(session: ProxySession, command: Command, slot: Call): Promise<Buffer> {
  const { router } = session.context;
  const keys = routingKeys(router, command);
  const args: Bytes[] = command.frame.args();
  const startedAt = performance.now();
  let attempts = 0;

  async function waitAt({ bucket, asking }: Route, moving: AbortSignal): Promise<Buffer> {
    // Do not retry for a client that has left, or the element that it pops would be lost.
    if (attempts > 0 && session.transport.hasLeft) {
      session.transport.finish();
      return EMPTY;
    }
    if (moving.aborted) return RETRY;

    const call = new BlockedCall(session, bucket, command.spec.repeatable ? REPEATABLE : 0, (connection) => {
      const elapsedMs = performance.now() - startedAt;
      pinLatestIds(connection, command, args, asking);
      if (asking) connection.addPrelude(ASKING);
      return attempts++ === 0 && elapsedMs < KEEP_TIMEOUT_MS
        ? command.frame.bytes()
        : withTimeLeft(command, args, elapsedMs);
    });
    // An invalidation that follows the reply must not overtake it.
    call.onEnd = (reply) => {
      slot.begun = reply !== RETRY && redirectionIn(reply) === undefined;
    };
    moving.addEventListener('abort', () => void call.interrupt().catch((problem) => session.crash(problem)));
    return (await block(session, [call]))?.[0] ?? EMPTY;
  }

  // Even XREAD places its keys, because it must wait on the bucket that will get the write.
  return withHome(
    router,
    { keys, intent: 'together', permit: new CommandPermit(session, [command]) },
    (home, moving) => {
      if (command.spec.repeatable) session.tracking?.noteRead(keys);
      return followRedirects(router, home ?? defaultBucket(router, keys), (route) => waitAt(route, moving));
    },
  );
}
