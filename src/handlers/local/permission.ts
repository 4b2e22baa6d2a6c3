import { type Call, REPEATABLE } from '../../backend/call.js';
import type { ConnectionSettings } from '../../backend/connection-settings.js';
import type { ConnectionSet } from '../../backend/shared-connections.js';
import type { CommandSpec } from '../../commands/spec.js';
import { ReplyError, request } from '../../resp/encode.js';
import { isErrorWith, textOf } from '../../resp/frames.js';
import { anyServer } from '../../routing/choose.js';
import type { ProxySession } from '../context.js';

/** Returns whether the command's handler may answer without asking Redis, so that the caller must check the rights. */
export function skipsRightsCheck({ name }: CommandSpec): boolean {
  return /^(unwatch|client\|(tracking|caching|setinfo))$/.test(name);
}

/** Sends a request about the connection to any server. If it cannot be sent, the fallback may answer it. */
export async function askAnyServer(
  session: ProxySession,
  connections: ConnectionSet,
  connectionSettings: ConnectionSettings,
  request: Buffer,
): Promise<Call> {
  const { router, fallback } = session.context;
  const call = await connections.backend(anyServer(router)).ask(request, REPEATABLE);
  const reply =
    call.failure === 'unsent'
      ? await fallback?.answerConnectionRequest(connectionSettings, request)
      : undefined;
  if (reply !== undefined) {
    call.clearReply();
    call.setReply(reply);
  }
  return call;
}

/**
 * Throws unless Redis allows this client a command that the proxy is about to run itself. `harmless` is the same
 * command with arguments that make it do nothing. Redis checks the user's rights before it checks the arguments.
 */
export async function requirePermission(session: ProxySession, ...harmless: string[]): Promise<void> {
  const call = await askAnyServer(
    session,
    session.connections,
    session.connectionSettings,
    request(harmless),
  );
  const reply = session.replyOf(call);
  // An unknown command has been disabled with `rename-command`, which refuses it to every user.
  if (call.failure !== undefined || isErrorWith(reply, 'NOPERM', 'NOAUTH', 'BUSY', 'ERR unknown command')) {
    throw new ReplyError(textOf(reply));
  }
}
