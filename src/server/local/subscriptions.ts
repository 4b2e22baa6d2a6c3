import { Call, ENDS_ON_ERROR, REPEATABLE } from '../../backend/call.js';
import { ARRAY, LF, PUSH } from '../../resp/bytes.js';
import { bulk, integer, nil, push, ReplyError, request } from '../../resp/encode.js';
import { isError, textOf } from '../../resp/frames.js';
import { anyServer } from '../../routing/choose.js';
import { Presence } from '../presence.js';
import type { Handler, Session } from '../session.js';

/** The command that makes each kind of subscription. */
type Kind = 'subscribe' | 'psubscribe' | 'ssubscribe';

/** What a name costs beyond its bytes. */
const NAME_OVERHEAD = 64;

/** Confirmations are pushes too, but each answers a command. */
function isMessage(frame: Buffer): boolean {
  if (frame[0] !== PUSH) return false;
  const start = frame.indexOf(LF, frame.indexOf(LF) + 1) + 1;
  return /^[ps]?message\r/.test(frame.toString('latin1', start, start + 9));
}

/**
 * A client's subscriptions. They are made on every bucket, because a script or a keyspace notification publishes
 * wherever it runs. A message is published on one bucket only, so it is heard once.
 */
export class Subscriptions {
  readonly names: Readonly<Record<Kind, Set<string>>> = {
    subscribe: new Set(),
    psubscribe: new Set(),
    ssubscribe: new Set(),
  };
  readonly presence: Presence;
  bytes = 0;

  constructor(private readonly session: Session) {
    this.presence = new Presence(session, {
      // In RESP3 a message cannot be taken for a reply. RESP2 differs only in the first byte.
      profile: ({ login }) => ({ login, protocol: 3, db: 0 }),
      residency: () => ({
        pushFilter: (frame) => this.hear(frame),
        restore: () => Object.entries(this.names).flatMap(([kind, names]) => requestsFor(kind, [...names])),
        denied: () => this.bytes > 0 && session.peer.finish(),
      }),
    });
  }

  /** Makes the subscriptions everywhere, and returns the confirmations. */
  async add(kind: Kind, names: readonly string[]): Promise<Buffer> {
    // One bucket goes first, to say whether the user may.
    const first = this.presence.firstChannel(anyServer(this.session.services.router));
    const [call, settled] = Call.awaited([request([kind, ...names])], REPEATABLE | ENDS_ON_ERROR);
    call.expected = names.length;
    first.send(call);
    const reply = this.session.replyOf(await settled);
    if (isError(reply)) {
      if (this.bytes === 0) this.end();
      throw new ReplyError(textOf(reply));
    }

    const confirmations = names.map((name) => {
      if (!this.names[kind].has(name)) this.bytes += name.length + NAME_OVERHEAD;
      this.names[kind].add(name);
      return confirmation(this.session, kind, name, this.count(kind));
    });
    await this.presence.spread(() => requestsFor(kind, names), first);
    return Buffer.concat(confirmations);
  }

  async remove(kind: Kind, command: string, names: readonly string[]): Promise<Buffer> {
    const confirmations = names.map((name) => {
      if (this.names[kind].delete(name)) this.bytes -= name.length + NAME_OVERHEAD;
      return confirmation(this.session, command, name, this.count(kind));
    });
    await this.presence.spread(() => requestsFor(command, names));
    if (this.bytes === 0) {
      this.presence.giveBack();
      this.end();
    }
    return Buffer.concat(confirmations);
  }

  /** Shard channels are counted apart from the others. */
  count(kind: Kind): number {
    const { subscribe, psubscribe, ssubscribe } = this.names;
    return kind === 'ssubscribe' ? ssubscribe.size : subscribe.size + psubscribe.size;
  }

  end(): void {
    this.presence.close();
    this.session.subscriptions = undefined;
  }

  private hear(frame: Buffer): boolean {
    if (!isMessage(frame)) return false;
    if (this.session.protocol === 2) frame[0] = ARRAY;
    this.session.peer.push(frame);
    return true;
  }
}

/** One command for each name, so that each has exactly one reply. */
function requestsFor(command: string, names: readonly string[]): Buffer[] {
  return names.map((name) => request([command, name]));
}

function confirmation(
  { protocol }: Session,
  command: string,
  name: string | undefined,
  count: number,
): Buffer {
  return push(protocol, [bulk(command), name === undefined ? nil(protocol) : bulk(name), integer(count)]);
}

export const subscribe: Handler = async (session, { spec, frame }, slot) => {
  slot.begun = true;
  session.subscriptions ??= new Subscriptions(session);
  const names = frame.args(1).map((name) => name.toString('latin1'));
  const confirmations = await session.subscriptions.add(spec.name as Kind, names);
  // Confirmations are pushes, which CLIENT REPLY does not silence.
  slot.muted = false;
  return confirmations;
};

export const unsubscribe: Handler = (session, { spec, frame }, slot) => {
  const { subscriptions } = session;
  const kind = spec.name.replace('unsubscribe', 'subscribe') as Kind;
  const named = frame.args(1).map((name) => name.toString('latin1'));
  const names = named.length > 0 ? named : [...(subscriptions?.names[kind] ?? [])];
  slot.muted = false;
  if (names.length === 0) return confirmation(session, spec.name, undefined, subscriptions?.count(kind) ?? 0);
  if (subscriptions !== undefined) return subscriptions.remove(kind, spec.name, names);
  return Buffer.concat(names.map((name) => confirmation(session, spec.name, name, 0)));
};
