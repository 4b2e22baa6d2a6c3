/** Parses MOVED, ASK and TRYAGAIN, with which a cluster node redirects a command without running it. */
import { ERROR } from '../resp/bytes.js';
import { request } from '../resp/encode.js';
import { framesOf, isErrorWith, textOf } from '../resp/frames.js';
import type { Call } from './call.js';

export const ASKING: Buffer = request(['ASKING']);

const REDIRECTION =
  /^(?:(MOVED|ASK) (\d+) (\S*):(\d+)|TRYAGAIN Multiple keys request during rehashing of slot)$/;

export interface Redirection {
  readonly reply: Buffer;
  readonly kind: 'MOVED' | 'ASK' | 'TRYAGAIN';
  /** `slot`, `host` and `port` are undefined for TRYAGAIN. The host may be empty. */
  readonly slot: number | undefined;
  readonly host: string | undefined;
  readonly port: number | undefined;
}

export function redirectionIn(reply: Buffer): Redirection | undefined {
  const match = reply[0] === ERROR ? REDIRECTION.exec(textOf(reply)) : null;
  if (match === null) return undefined;
  const [, kind = 'TRYAGAIN', slot, host, port] = match;
  const numberOf = (text: string | undefined): number | undefined =>
    text === undefined ? undefined : Number(text);
  return { reply, kind: kind as Redirection['kind'], slot: numberOf(slot), host, port: numberOf(port) };
}

/** Returns a call's redirection, if any. One redirected command redirects a whole transaction, as EXEC runs nothing. */
export function redirectionOf(call: Call): Redirection | undefined {
  if (call.expected === 1) return call.replyType === ERROR ? redirectionIn(call.replyBytes()) : undefined;
  const replies = framesOf(call.replyBytes());
  return ranWithoutMulti(replies) ? undefined : replies.map(redirectionIn).find(Boolean);
}

/** Whether Redis refused the MULTI of a transaction, so that the commands after it ran one by one. */
export function ranWithoutMulti(replies: readonly Buffer[]): boolean {
  return replies.some((reply) => isErrorWith(reply, 'ERR EXEC without MULTI'));
}

/** Sends ASKING immediately before the call, after any other prelude. */
export function sendAsking(call: Call): void {
  const { beforeWrite } = call;
  call.beforeWrite = (connection) => {
    beforeWrite?.(connection);
    if (!call.done) connection.addPrelude(ASKING);
  };
}
