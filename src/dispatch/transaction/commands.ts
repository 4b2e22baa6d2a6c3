import type { Command } from '../../commands/spec.js';
import type { ProxySession } from '../../handlers/context.js';
import { handlerFor } from '../../handlers/local/handlers.js';
import { error, OK } from '../../resp/encode.js';
import { Transaction } from './transaction.js';

/** Runs MULTI, EXEC and DISCARD, and any command inside a transaction. Returns false for other commands. */
export function runTransactionCommand(session: ProxySession, command: Command): boolean {
  const { transaction } = session;
  const { spec, frame } = command;
  if (transaction === undefined) {
    if (spec.name === 'multi') session.transaction = new Transaction(session, session.reserveReply(frame));
    else if (spec.name === 'exec') session.reserveReply(frame).answer(error('ERR EXEC without MULTI'));
    else if (spec.name === 'discard') session.reserveReply(frame).answer(error('ERR DISCARD without MULTI'));
    else return false;
    return true;
  }

  const slot = session.reserveReply(frame);
  switch (spec.name) {
    case 'multi':
      slot.answer(error('ERR MULTI calls can not be nested'));
      break;
    case 'watch':
      slot.answer(error('ERR WATCH inside MULTI is not allowed'));
      break;
    case 'exec':
      transaction.exec(command, slot);
      break;
    case 'discard':
    case 'quit':
    case 'reset':
      session.pauseWhile(async () => {
        await transaction.discard();
        await session.replies.whenFirst(slot);
        slot.answer(spec.name === 'discard' ? OK : await handlerFor(spec)(session, command, slot));
      });
      break;
    default:
      transaction.queue(command, slot);
  }
  return true;
}
