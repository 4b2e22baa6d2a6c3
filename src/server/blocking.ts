/** The list and sorted-set pops, XREAD and XREADGROUP. */
import { type Call, REPEATABLE } from '../backend/call.js';
import type { Connection } from '../backend/connection.js';
import { optionsOf, XREAD_OPTIONS } from '../commands/keys.js';
import type { Command } from '../commands/spec.js';
import { EMPTY } from '../resp/bytes.js';
import { type Bytes, request } from '../resp/encode.js';
import { elementsOf, isError, textOf } from '../resp/frames.js';
import { locate } from '../routing/choose.js';
import { type Attempt, BlockedCall, block } from './blocked-call.js';
import { bucketFor, routingKeys } from './forward.js';
import type { Session } from './session.js';

const TIMEOUT_LAST = /^(blpop|brpop|brpoplpush|blmove|bzpopmin|bzpopmax)$/;
/** A command that is written within this time goes out as the client sent it. */
const PROMPT_MS = 100;

const isStreamRead = ({ spec }: Command): boolean => spec.name === 'xread' || spec.name === 'xreadgroup';

/** Undefined for a stream read with no BLOCK, and for a module's command. */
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
  // Never so little that Redis would round it to 0, which means for ever.
  return request(args.with(index, String(Math.max(Math.ceil(timeoutMs - elapsedMs), 2) / unitMs)));
}

/**
 * Replaces each `$` in `args` by what it means now, for later attempts: at a new master it would skip what came
 * between. The question goes just ahead of the XREAD, so that blocking is not delayed by a round trip.
 */
function pinLatestIds(connection: Connection, { spec, frame }: Command, args: Bytes[]): void {
  const keys = spec.name === 'xread' ? spec.keys(frame) : [];
  for (const key of keys) {
    const id = key + keys.length;
    if (args[id]?.toString() !== '$') continue;
    connection.addPrelude(request(['XREVRANGE', frame.arg(key), '+', '-', 'COUNT', '1']), (entries) => {
      if (isError(entries)) return;
      const [latest] = elementsOf(entries);
      args[id] = latest === undefined ? '0-0' : textOf(elementsOf(latest)[0] as Buffer);
    });
  }
}

export async function runBlocking(session: Session, command: Command, slot: Call): Promise<Buffer> {
  const { router } = session.services;
  const keys = routingKeys(router, command);
  // Even XREAD places its keys: it must wait where the write will come.
  const bucket = bucketFor(router, keys, await locate(router, keys, 'together'));
  const args: Bytes[] = command.frame.args();

  const attempt: Attempt = (connection, elapsedMs, isFirst) => {
    pinLatestIds(connection, command, args);
    return isFirst && elapsedMs < PROMPT_MS ? command.frame.bytes() : withTimeLeft(command, args, elapsedMs);
  };
  const call = new BlockedCall(session, bucket, command.spec.repeatable ? REPEATABLE : 0, attempt);
  // An invalidation that follows the reply must not overtake it.
  call.onEnd = () => {
    slot.begun = true;
  };
  return (await block(session, [call]))?.[0] ?? EMPTY;
}
