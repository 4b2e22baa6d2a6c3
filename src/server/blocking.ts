/** The list and sorted-set pops, XREAD and XREADGROUP. */
import { REPEATABLE } from '../backend/call.js';
import { optionsOf, XREAD_OPTIONS } from '../commands/keys.js';
import type { Command } from '../commands/spec.js';
import { EMPTY } from '../resp/bytes.js';
import { type Bytes, request } from '../resp/encode.js';
import { elementsOf, isError, textOf } from '../resp/frames.js';
import { locate } from '../routing/choose.js';
import type { Bucket } from '../topology/bucket.js';
import { BlockedCall, block } from './blocked-call.js';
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

/** The arguments with each `$` replaced by what it means now. At a new master it would skip what came between. */
async function pinLatestIds(session: Session, bucket: Bucket, { spec, frame }: Command): Promise<Bytes[]> {
  const args: Bytes[] = frame.args();
  const keys = spec.name === 'xread' ? spec.keys(frame) : [];
  await Promise.all(
    keys.map(async (key) => {
      if (frame.word(key + keys.length) !== '$') return;
      const entries = await session.ask(
        bucket,
        request(['XREVRANGE', frame.arg(key), '+', '-', 'COUNT', '1']),
      );
      if (isError(entries)) return;
      const [latest] = elementsOf(entries);
      args[key + keys.length] = latest === undefined ? '0-0' : textOf(elementsOf(latest)[0] as Buffer);
    }),
  );
  return args;
}

export async function runBlocking(session: Session, command: Command): Promise<Buffer> {
  const { router } = session.services;
  const keys = routingKeys(router, command);
  // Even XREAD places its keys: it must wait where the write will come.
  const bucket = bucketFor(router, keys, await locate(router, keys, 'together'));
  const args = await pinLatestIds(session, bucket, command);

  const call = new BlockedCall(
    session,
    bucket,
    command.spec.repeatable ? REPEATABLE : 0,
    (_connection, elapsedMs, isFirst) =>
      isFirst && elapsedMs < PROMPT_MS ? command.frame.bytes() : withTimeLeft(command, args, elapsedMs),
  );
  return (await block(session, [call]))?.[0] ?? EMPTY;
}
