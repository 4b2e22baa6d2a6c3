/** SUBSCRIBE and UNSUBSCRIBE, for channels, patterns and shard channels. */

import { confirmation, type SubscriptionKind, Subscriptions } from '../../session/state/subscriptions.js';
import type { Handler } from '../context.js';

export const subscribe: Handler = async (session, { spec, frame }, slot) => {
  slot.begun = true;
  session.subscriptions ??= new Subscriptions(session, session.context, () => {
    session.subscriptions = undefined;
  });
  const { subscriptions, transport } = session;
  const names = frame.args(1).map((name) => name.toString('latin1'));
  const confirmations = await transport.changeSubscriptions(() =>
    subscriptions.add(spec.name as SubscriptionKind, names),
  );
  // Confirmations are pushes, which CLIENT REPLY does not silence.
  slot.muted = false;
  return confirmations;
};

export const unsubscribe: Handler = (session, { spec, frame }, slot) => {
  const { subscriptions } = session;
  const kind = spec.name.replace('unsubscribe', 'subscribe') as SubscriptionKind;
  const named = frame.args(1).map((name) => name.toString('latin1'));
  const names = named.length > 0 ? named : [...(subscriptions?.names[kind] ?? [])];
  slot.muted = false;
  if (names.length === 0) return confirmation(session, spec.name, undefined, subscriptions?.count(kind) ?? 0);
  if (subscriptions !== undefined)
    return session.transport.changeSubscriptions(() => subscriptions.remove(kind, spec.name, names));
  return Buffer.concat(names.map((name) => confirmation(session, spec.name, name, 0)));
};
