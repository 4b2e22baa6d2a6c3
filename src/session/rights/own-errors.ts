/** The proxy's own errors name buckets and say where keys are. A user whom Redis would refuse gets that refusal instead. */
import type { Call } from '../../backend/call.js';
import { error } from '../../resp/encode.js';
import { isErrorWith } from '../../resp/frames.js';
import { commandOf, knownRefusal, type PermitClient } from './permit.js';
import { frameIn } from './questions.js';

/** The commands of route `local` that go to particular buckets. The others check the rights before all else. */
const REACHES_BUCKETS = /^(watch|wait|waitaof|monitor|[ps]?subscribe)$/;

/** Returns a promise when the slot's error must not be written yet. It then has its final reply when that resolves. */
export function checkOwnError(session: PermitClient, slot: Call): Promise<void> | undefined {
  const reply = slot.replyBytes();
  if (
    !session.context.router.sharded ||
    slot.size === 0 ||
    isErrorWith(reply, 'NOPERM', 'NOAUTH', 'WRONGPASS')
  )
    return undefined;
  if (!session.context.router.buckets.some(({ available }) => available)) return undefined;
  // The user may have lost the right after the command ran.
  if (slot.failure === 'unknown' || reply.includes('outcome')) return undefined;
  const command = commandOf(session, frameIn(slot));
  if (command === undefined || session.rights.allows(command)) return undefined;
  if (command.spec.route === 'local' && !REACHES_BUCKETS.test(command.spec.name)) return undefined;
  return knownRefusal(session, command).then((refusal) => {
    if (refusal !== undefined) slot.setReply(error(refusal.message));
  });
}
