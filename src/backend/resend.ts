/** Decides which calls may be resent after a connection broke or a master stepped down. A write runs at most once. */

import { CR, ERROR } from '../resp/bytes.js';
import { framesOf, isError, isErrorWith, textOf } from '../resp/frames.js';
import { BLOCKING, type Call, ONE_KEY, REPEATABLE } from './call.js';
import { ranWithoutMulti, redirectionOf } from './redirection.js';

/** The errors with which a server that cannot act as master refuses a command without running it. */
const REFUSALS = [
  "READONLY You can't write against a read only replica",
  'READONLY Can not run script with write flag on readonly replica',
  'LOADING Redis is loading',
  'LOADING Valkey is loading',
  'MASTERDOWN Link with MASTER is down',
  'CLUSTERDOWN The cluster is down',
  'UNBLOCKED force unblock from blocking operation, instance state changed',
].flatMap((text) => [text, `EXECABORT Transaction discarded because of: ${text}`]);

const NO_REPLICAS =
  /^(EXECABORT Transaction discarded because of: )?NOREPLICAS Not enough good replicas to write\.$/;

/** A call is resent at most this many times, because the call itself may be what breaks the connection. */
const MAX_ATTEMPTS = 5;

export function wasRefused(call: Call): boolean {
  if (call.expected === 1) return call.replyType === ERROR && isErrorWith(call.replyBytes(), ...REFUSALS);
  const replies = framesOf(call.replyBytes());
  return !ranWithoutMulti(replies) && replies.some((reply) => isErrorWith(reply, ...REFUSALS));
}

/**
 * Whether the reply is NOREPLICAS. An old master sends that error once its replica has been promoted. From
 * any other master it is the command's final reply.
 */
export function lackedReplicas(call: Call): boolean {
  if (call.expected === 1 && call.replyType !== ERROR) return false;
  const replies = framesOf(call.replyBytes());
  return (
    !ranWithoutMulti(replies) && replies.some((reply) => isError(reply) && NO_REPLICAS.test(textOf(reply)))
  );
}

export type ResendDecision =
  | 'resend'
  /** The call is settled with the reply that it has. */
  | 'deliver'
  /** The call fails, and may have run. */
  | 'unknown'
  /**
   * The call fails with no effect. Resending it could put it after a later write of the same client, or it
   * has reached MAX_ATTEMPTS.
   */
  | 'overtaken';

export interface Circumstances {
  /** The master was replaced or found unfit. Otherwise a refusal is a script's reply, or would recur. */
  readonly outage: boolean;
  /** The replies came from a node that was no longer master, so its writes will be lost. */
  readonly deposed: boolean;
}

function decideOne(call: Call, { outage, deposed }: Circumstances): ResendDecision {
  const { answered } = call;
  if (answered && (!outage || redirectionOf(call) !== undefined)) return 'deliver';
  if (call.flags & REPEATABLE || (answered && (wasRefused(call) || lackedReplicas(call)))) return 'resend';
  if (answered) return deposed ? 'unknown' : 'deliver';
  return call.flags & BLOCKING && outage ? 'resend' : 'unknown';
}

export const ANY_KEY: unique symbol = Symbol('any key');

/** Returns the only key that a call touches, or ANY_KEY if that is not certain. */
export function keyOf({ flags, request, start }: Call): string | typeof ANY_KEY {
  if (!(flags & ONE_KEY)) return ANY_KEY;
  const afterLine = (at: number): number => request.indexOf(CR, at) + 2;
  const header = afterLine(afterLine(afterLine(start)));
  const body = afterLine(header);
  return request.toString('latin1', body, body + Number(request.toString('latin1', header + 1, body - 2)));
}

/** Returns a decision for each call. The calls must be in the order in which they were written. */
export function decideResends(calls: readonly Call[], circumstances: Circumstances): ResendDecision[] {
  /** For each client, the keys of its later writes that ran or may have. */
  const written = new Map<object, Set<string | typeof ANY_KEY>>();

  return calls
    .toReversed()
    .map((call): ResendDecision => {
      const decision = decideOne(call, circumstances);
      const later = written.get(call.origin);
      if (decision !== 'resend') {
        const ran = !(call.flags & REPEATABLE) && (!call.answered || redirectionOf(call) === undefined);
        if (ran) written.set(call.origin, (later ?? new Set()).add(keyOf(call)));
        return decision;
      }
      const key = later && keyOf(call);
      const overtaken = key !== undefined && (key === ANY_KEY || later?.has(key) || later?.has(ANY_KEY));
      if (!overtaken && call.attempts < MAX_ATTEMPTS) return 'resend';
      return call.flags & BLOCKING && !call.answered ? 'unknown' : 'overtaken';
    })
    .toReversed();
}

/** Settles or resends each call. The error message of a failed call starts with `problem`. */
export function applyDecisions(
  calls: readonly Call[],
  decisions: readonly ResendDecision[],
  problem: string,
  send: (call: Call) => void,
): void {
  for (const [i, call] of calls.entries()) {
    if (decisions[i] === 'deliver') call.settle();
    else if (decisions[i] === 'unknown')
      call.fail('unknown', `${problem}; the outcome of the command is unknown`);
    else if (decisions[i] === 'overtaken') call.fail('unsent', `${problem}; the command had no effect`);
    else {
      call.attempts++;
      call.clearReply();
      send(call);
    }
  }
}
