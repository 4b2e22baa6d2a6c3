/** A transaction that arrived whole needs no connection of its own: it goes over the shared one in one piece. */
import { Call, REPEATABLE } from '../../backend/call.js';
import { OK } from '../../resp/encode.js';
import { framesOf } from '../../resp/frames.js';
import { beforeRun, intentOf, routingKeys, sendInTurn } from '../forward.js';
import type { Session } from '../session.js';
import { type Entry, QUEUED } from './entry.js';
import { EXEC, MULTI } from './stage.js';

/** If Redis refuses MULTI it runs the commands one by one, so none may block or change the connection. */
export function fitsOneShot({ command }: Entry): boolean {
  const { route } = command.spec;
  return route === 'keyed' || route === 'split' || route === 'anywhere' || route === 'first';
}

export function runOneShot(session: Session, opening: Call, entries: readonly Entry[], closing: Call): void {
  const { router, scripts } = session.services;
  const commands = entries.map(({ command }) => command);
  const slots = [opening, ...entries.map(({ slot }) => slot), closing];
  const answer = (replies: readonly Buffer[]): void => {
    for (const [i, slot] of slots.entries()) slot.answer(replies[i] as Buffer);
  };
  const fail = (reply: Buffer): void => answer([OK, ...entries.map(() => QUEUED), reply]);

  const requests = [MULTI, ...commands.map(({ frame }) => frame.bytes()), EXEC];
  const flags = commands.every(({ spec }) => spec.repeatable) ? REPEATABLE : 0;
  const call = Call.of(requests, flags, () => {
    const replies = session.replyOf(call);
    if (call.failure === undefined) answer(framesOf(replies));
    else fail(replies);
  });
  scripts.accompany(call, commands);

  try {
    const keys = commands.flatMap((command) => routingKeys(router, command));
    sendInTurn(session, keys, intentOf(session, flags === 0), call, beforeRun(router, commands));
  } catch (problem) {
    fail(session.errorReply(problem));
  }
}
