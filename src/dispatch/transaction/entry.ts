/** An entry is one queued command of a transaction. This file builds its request and its result. */
import type { Call } from '../../backend/call.js';
import type { Command } from '../../commands/spec.js';
import type { ProxySession } from '../../handlers/context.js';
import { planFor, runPlan } from '../../handlers/fan-out/plan.js';
import type { Plan } from '../../handlers/fan-out/plan-types.js';
import { handlerFor } from '../../handlers/local/handlers.js';
import { waitInTransaction } from '../../handlers/local/wait.js';
import { error, simple } from '../../resp/encode.js';
import { elementsOf, isError } from '../../resp/frames.js';
import { CommandPermit } from '../../session/rights/permit.js';
import type { Bucket } from '../../topology/bucket.js';

export const QUEUED: Buffer = simple('QUEUED');
export const EXECABORT: Buffer = error('EXECABORT Transaction discarded because of previous errors.');
export const NO_MULTI: Buffer = error('ERR EXEC without MULTI');

export interface Entry {
  readonly command: Command;
  /** The slot for the QUEUED reply. */
  readonly slot: Call;
  /** Whether the command is part of the transaction that Redis runs. */
  sent: boolean;
  plan: Plan | undefined;
  /**
   * Whether the user may run the command. Undefined until `checkRights` has asked, which it does only for
   * local and whole-server commands.
   */
  allowed: boolean | undefined;
}

/** Local commands that Redis queues and runs inside a transaction. */
const SENT_ANYWAY = /^(select|wait|waitaof|client\|caching)$/;
const WAITS = /^wait(aof)?$/;

/**
 * Checks the rights to the commands that Redis may never see, and answers the refused commands. Returns false
 * if any was refused.
 */
export async function checkRights(session: ProxySession, entries: readonly Entry[]): Promise<boolean> {
  const unchecked = entries.filter(
    ({ allowed, command: { spec } }) =>
      allowed === undefined &&
      (spec.route === 'everywhere' || (spec.route === 'local' && !SENT_ANYWAY.test(spec.name))),
  );
  const refusals = await new CommandPermit(
    session,
    unchecked.map(({ command }) => command),
  ).refusals();
  for (const [i, entry] of unchecked.entries()) {
    const refusal = refusals[i];
    entry.allowed = refusal === undefined;
    if (refusal !== undefined && !entry.slot.done) entry.slot.answer(error(refusal.message));
  }
  return refusals.every((refusal) => refusal === undefined);
}

/** Returns the request that Redis should queue for this entry when the transaction runs on `bucket`, if any. */
export function requestFor(session: ProxySession, entry: Entry, bucket: Bucket): Buffer | undefined {
  const { spec, frame } = entry.command;
  if (entry.allowed === false) return undefined;
  if (spec.route === 'local' && !SENT_ANYWAY.test(spec.name)) return undefined;
  if (spec.route !== 'everywhere') return frame.bytes();
  entry.plan = planFor(session, entry.command);
  return entry.plan.requests.get(bucket);
}

/** Returns whether Redis's result for this entry is final, and leaves the proxy nothing to do. */
export function isFinishedByRedis({ sent, plan, command }: Entry): boolean {
  return sent && plan === undefined && command.spec.name !== 'select' && !WAITS.test(command.spec.name);
}

/**
 * Returns whether commands that Redis ran follow a CLIENT TRACKING. The proxy applies CLIENT TRACKING only
 * after EXEC, too late to track their reads.
 */
export function readsUntracked(entries: readonly Entry[]): boolean {
  const switched = entries.findIndex(({ command }) => command.spec.name === 'client|tracking');
  return switched >= 0 && entries.slice(switched).some(({ sent }) => sent);
}

/** Returns the database that the entries left selected, or undefined if no SELECT succeeded. */
export function selectedBy(entries: readonly Entry[], execReply: Buffer): number | undefined {
  if (!entries.some(({ command }) => command.spec.name === 'select')) return undefined;
  const results = elementsOf(execReply);
  const last = entries
    .filter(({ sent }) => sent)
    .findLast(({ command }, i) => command.spec.name === 'select' && !isError(results[i] as Buffer));
  return last && Number(last.command.frame.text(1));
}

/**
 * Returns the entry's element of the reply to EXEC. `own` is the result from the transaction's bucket. Any
 * work on other buckets or on the client's session happens now, so call it in the order of the entries.
 */
export async function resultOf(
  session: ProxySession,
  entry: Entry,
  bucket: Bucket,
  own: Buffer | undefined,
): Promise<Buffer> {
  const { command, plan, slot } = entry;
  const { spec, frame } = command;
  if (plan !== undefined) return runPlan(session, command, plan, own && { bucket, reply: own });
  if (own !== undefined) {
    if (spec.name === 'select' && !isError(own)) {
      await session.switchTo(
        session.context.sharedConnections.acquire({
          ...session.connectionSettings,
          db: Number(frame.text(1)),
        }),
      );
    }
    return WAITS.test(spec.name) && !isError(own) ? waitInTransaction(session, command) : own;
  }
  if (spec.name === 'monitor') return error("ERR MONITOR isn't allowed for DENY BLOCKING client");
  if (spec.name === 'ssubscribe') return error("ERR SSUBSCRIBE isn't allowed for a DENY BLOCKING client");
  return handlerFor(spec)(session, command, slot);
}
