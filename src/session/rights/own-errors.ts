/**
 * The proxy's own errors name buckets and reveal where keys are. A user who may not run the command therefore
 * gets Redis's refusal in place of such an error.
 */
import type { Call } from '../../backend/call.js';
import { error } from '../../resp/encode.js';
import { isErrorWith } from '../../resp/frames.js';
import { commandOf, knownRefusal, type PermitClient } from './permit.js';
import { frameIn } from './questions.js';

/** The commands of route `local` that go to particular buckets. The other local commands check the rights first. */
const REACHES_BUCKETS = /^(watch|wait|waitaof|monitor|[ps]?subscribe)$/;

/**
 * Replaces the slot's error by Redis's refusal, if the user may not run the command. Returns undefined when
 * no check is needed. Otherwise the reply must not be written until the returned promise resolves.
 */
export function checkOwnError(session: PermitClient, slot: Call): Promise<void> | undefined {
  const reply = slot.replyBytes();
  if (
    !session.context.router.sharded ||
    slot.size === 0 ||
    isErrorWith(reply, 'NOPERM', 'NOAUTH', 'WRONGPASS')
  )
    return undefined;
  if (!session.context.router.buckets.some(({ available }) => available)) return undefined;
  // Keep an error that says the command may have run: the user may have lost the right since then.
  if (slot.failure === 'unknown' || reply.includes('outcome')) return undefined;
  const command = commandOf(session, frameIn(slot));
  if (command === undefined || session.rights.allows(command)) return undefined;
  if (command.spec.route === 'local' && !REACHES_BUCKETS.test(command.spec.name)) return undefined;
  return knownRefusal(session, command).then((refusal) => {
    if (refusal !== undefined) slot.setReply(error(refusal.message));
  });
}
