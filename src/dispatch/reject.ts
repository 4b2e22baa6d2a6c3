/** Rejects commands before they start. */
import { unknownCommand } from '../commands/errors.js';
import type { CommandSpec } from '../commands/spec.js';
import type { ProxySession } from '../handlers/context.js';
import { error } from '../resp/encode.js';
import type { RequestFrame } from '../resp/request-frame.js';

export function rejectUnknown(session: ProxySession, frame: RequestFrame): void {
  const { commands, log } = session.context;
  if (frame.word(0) === 'post' || frame.word(0) === 'host:') {
    // A web page can make a browser send an HTTP request to this port, with Redis commands in its body.
    log.warn({ client: session.transport.address }, 'closing a client that sent an HTTP request');
    session.transport.finish();
    return;
  }
  commands.onUnknownCommand();
  reject(session, undefined, frame, unknownCommand(commands.table, frame));
}

/** Answers a command with an error. Inside a transaction, this makes EXEC abort. */
export function reject(
  session: ProxySession,
  spec: CommandSpec | undefined,
  frame: RequestFrame,
  message: string,
): void {
  const { transaction } = session;
  const slot = session.reserveReply(frame);
  if (spec?.name !== 'exec') {
    if (transaction !== undefined) transaction.dirty = true;
    slot.answer(error(message));
    return;
  }
  session.pauseWhile(async () => {
    await transaction?.discard();
    session.watch?.end();
    slot.answer(error(`EXECABORT Transaction discarded because of: ${message.replace(/^ERR /, '')}`));
  });
}
