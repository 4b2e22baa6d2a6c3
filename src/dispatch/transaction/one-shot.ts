/** Sends a transaction that arrived whole as one call on a shared connection. It needs no dedicated connection. */
import { Call, REPEATABLE } from '../../backend/call.js';
import type { Command } from '../../commands/spec.js';
import type { ProxySession } from '../../handlers/context.js';
import { beforeRun, intentOf, routingKeys, sendInOrder } from '../../handlers/forward.js';
import { error, OK } from '../../resp/encode.js';
import { framesOf } from '../../resp/frames.js';
import { CommandPermit, commandsOf } from '../../session/rights/permit.js';
import { type Entry, EXECABORT, NO_MULTI, QUEUED } from './entry.js';
import { EXEC, MULTI } from './multi-connection.js';

/**
 * Returns whether an entry may be in a one-shot transaction. If Redis refuses MULTI it runs the commands one
 * by one, so none may block or change the connection's state.
 */
export function fitsOneShot({ command }: Entry): boolean {
  const { route } = command.spec;
  return route === 'keyed' || route === 'split' || route === 'anywhere' || route === 'first';
}

/** Returns the replies that Redis would have given to an unsent transaction, or undefined if no refusal is known. */
async function refusedReplies(
  session: ProxySession,
  permit: CommandPermit,
  count: number,
): Promise<Buffer[] | undefined> {
  const refusals = (await permit.knownRefusals()).map((refusal) => refusal && error(refusal.message));
  if (refusals.every((it) => it === undefined)) return undefined;
  const [multi] = await new CommandPermit(session, commandsOf(session, ['MULTI'])).knownRefusals();
  const opening = multi && error(multi.message);
  return [
    opening ?? OK,
    ...refusals.slice(0, count).map((it) => it ?? opening ?? QUEUED),
    refusals[count] ?? (opening === undefined ? EXECABORT : NO_MULTI),
  ];
}

export function runOneShot(
  session: ProxySession,
  opening: Call,
  entries: readonly Entry[],
  exec: Command,
  closing: Call,
): void {
  const { router, scripts } = session.context;
  const commands = entries.map(({ command }) => command);
  const slots = [opening, ...entries.map(({ slot }) => slot), closing];
  const answer = (replies: readonly Buffer[]): void => {
    for (const [i, slot] of slots.entries()) slot.answer(replies[i] as Buffer);
  };
  const permit = new CommandPermit(session, [...commands, exec]);
  const failed = (reply: Buffer): Buffer[] => [OK, ...entries.map(() => QUEUED), reply];
  const failUnsent = (reply: Buffer): void => {
    refusedReplies(session, permit, entries.length)
      .then((replies) => answer(replies ?? failed(reply)))
      .catch((problem: unknown) => session.crash(problem));
  };

  const requests = [MULTI, ...commands.map(({ frame }) => frame.bytes()), EXEC];
  const flags = commands.every(({ spec }) => spec.repeatable) ? REPEATABLE : 0;
  const call = Call.of(requests, flags, () => {
    try {
      const replies = session.replyOf(call);
      if (call.failure === undefined) answer(framesOf(replies));
      else if (call.failure === 'unsent' && router.sharded) failUnsent(replies);
      else answer(failed(replies));
    } catch (problem) {
      session.crash(problem);
    }
  });
  scripts.prepareCall(call, commands);

  try {
    const keys = commands.flatMap((command) => routingKeys(router, command));
    sendInOrder(
      session,
      keys,
      intentOf(session, flags === 0),
      call,
      permit,
      beforeRun(router, commands, permit),
    );
  } catch (problem) {
    failUnsent(session.errorReply(problem));
  }
}
