import { REPEATABLE } from '../../backend/call.js';
import { ReplyError, request } from '../../resp/encode.js';
import { isErrorWith, textOf } from '../../resp/frames.js';
import { anyServer } from '../../routing/choose.js';
import type { Session } from '../session.js';

/**
 * Throws unless Redis allows this client a command that the proxy is about to run itself. `harmless` is the same
 * command with arguments that make it do nothing. Redis checks the user's rights first, and the arguments after.
 */
export async function requirePermission(session: Session, ...harmless: string[]): Promise<void> {
  const call = await session.lane
    .channel(anyServer(session.services.router))
    .ask(request(harmless), REPEATABLE);
  const reply = session.replyOf(call);
  // An unknown command has been renamed away, which refuses it to everyone.
  if (call.failure !== undefined || isErrorWith(reply, 'NOPERM', 'NOAUTH', 'BUSY', 'ERR unknown command')) {
    throw new ReplyError(textOf(reply));
  }
}
