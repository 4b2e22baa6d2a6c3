import { Call } from '../backend/call.js';
import { Connection } from '../backend/connection.js';
import { hello, type Login } from '../backend/connection-settings.js';
import type { OutgoingTls } from '../common/access.js';
import type { Address } from '../common/address.js';
import { atMost } from '../common/wait.js';
import type { Protocol } from '../resp/encode.js';
import { framesOf, isError, textOf } from '../resp/frames.js';

export interface AskOnceOptions {
  readonly address: Address;
  readonly tls: OutgoingTls | undefined;
  readonly login: Login | undefined;
  readonly protocol: Protocol;
  readonly timeoutMs: number;
}

export type AskOnceResult =
  | { readonly reply: Buffer }
  /** `code` is the first word of the server's login error. The rest is left out, as it may contain the password. */
  | { readonly problem: string; readonly code?: string };

/** Runs one command on a new connection, to a server such as a replica or a Sentinel. */
export async function askOnce(
  { address, tls, login, protocol, timeoutMs }: AskOnceOptions,
  request: Buffer,
): Promise<AskOnceResult> {
  const [call, settled] = Call.awaited([hello({ login, protocol, db: 0 }), request]);
  let problem = 'no reply in time';
  const connection: Connection = new Connection(address, tls, {
    replied: () => call.settle(),
    lost: (reason) => {
      problem = reason;
      connection.close();
      if (!call.done) call.fail('unknown', reason);
    },
  });
  connection.add(call);
  connection.write();
  await atMost(timeoutMs, settled);
  const [helloReply, reply] = call.done && call.failure === undefined ? framesOf(call.replyBytes()) : [];
  connection.close();

  if (helloReply === undefined || reply === undefined) return { problem };
  if (!isError(helloReply)) return { reply };
  return { problem: 'it refused the login', code: textOf(helloReply).split(' ', 1)[0] as string };
}
