/** Chooses the handler of a command that is neither an ordinary one on one key, nor part of a transaction. */
import type { Call } from '../backend/call.js';
import { wrongArity } from '../commands/errors.js';
import type { Command } from '../commands/spec.js';
import { array, bulk, error } from '../resp/encode.js';
import { blocks, runBlocking } from './blocking.js';
import { forward } from './forward.js';
import { handlerFor } from './local/handlers.js';
import { checksNoRights } from './local/permission.js';
import { knownRefusal } from './rights/permit.js';
import type { ProxySession } from './services.js';
import { split } from './split.js';
import { runEverywhere } from './whole-server/plan.js';

function runLocal(session: ProxySession, command: Command, slot: Call): Buffer | Promise<Buffer> {
  const run = (): Buffer | Promise<Buffer> => handlerFor(command.spec)(session, command, slot);
  if (!checksNoRights(command.spec) || session.rights.allows(command)) return run();
  return knownRefusal(session, command).then((refusal) =>
    refusal === undefined ? run() : error(refusal.message),
  );
}

export function isInSubscribedMode(session: ProxySession): boolean {
  return session.subscriptions !== undefined && session.protocol === 2;
}

export function startHandler(session: ProxySession, command: Command, slot: Call): void {
  const { spec, frame } = command;
  if (spec.name === 'ping' && isInSubscribedMode(session)) {
    const pong = array([bulk('pong'), bulk(frame.text(1))]);
    slot.answer(frame.count > 2 ? error(wrongArity('ping')) : pong);
  } else if (spec.route === 'local') {
    session.alone(slot, () => runLocal(session, command, slot));
  } else if (spec.route === 'everywhere') {
    session.alone(slot, () => runEverywhere(session, command));
  } else if (blocks(command)) {
    session.alone(slot, () => runBlocking(session, command, slot));
  } else if (spec.route === 'split' && session.services.router.sharded) {
    split(session, command, slot);
  } else {
    forward(session, command, slot);
  }
}
