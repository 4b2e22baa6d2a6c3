/** Chooses the handler for a command that does not take the single-key fast path and is not in a transaction. */
import type { Call } from '../backend/call.js';
import { wrongArity } from '../commands/errors.js';
import type { Command } from '../commands/spec.js';
import { blocks, runBlocking } from '../handlers/blocking.js';
import type { ProxySession } from '../handlers/context.js';
import { runEverywhere } from '../handlers/fan-out/plan.js';
import { forward } from '../handlers/forward.js';
import { handlerFor } from '../handlers/local/handlers.js';
import { skipsRightsCheck } from '../handlers/local/permission.js';
import { split } from '../handlers/split.js';
import { array, bulk, error } from '../resp/encode.js';
import { knownRefusal } from '../session/rights/permit.js';

function runLocal(session: ProxySession, command: Command, slot: Call): Buffer | Promise<Buffer> {
  const run = (): Buffer | Promise<Buffer> => handlerFor(command.spec)(session, command, slot);
  if (!skipsRightsCheck(command.spec) || session.rights.allows(command)) return run();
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
    session.runExclusive(slot, () => runLocal(session, command, slot));
  } else if (spec.route === 'everywhere') {
    session.runExclusive(slot, () => runEverywhere(session, command));
  } else if (blocks(command)) {
    session.runExclusive(slot, () => runBlocking(session, command, slot));
  } else if (spec.route === 'split' && session.context.router.sharded) {
    split(session, command, slot);
  } else {
    forward(session, command, slot);
  }
}
