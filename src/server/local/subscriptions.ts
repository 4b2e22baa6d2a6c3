import { Call, ENDS_ON_ERROR, REPEATABLE } from '../../backend/call.js';
import type { Channel } from '../../backend/channel.js';
import { ARRAY, CR, LF, PUSH } from '../../resp/bytes.js';
import { bulk, integer, nil, push, ReplyError, request } from '../../resp/encode.js';
import { elementsOf, isError, textOf } from '../../resp/frames.js';
import { anyServer } from '../../routing/choose.js';
import { Presence } from '../presence.js';
import type { Handler, Session } from '../session.js';
import { ShardChannels } from './shard-channels.js';

/** The command that makes each kind of subscription. */
const KINDS = ['subscribe', 'psubscribe', 'ssubscribe'] as const;
type Kind = (typeof KINDS)[number];

/** What a name costs beyond its bytes. */
const NAME_OVERHEAD = 64;

const SENTINEL_CHANNEL = bulk('__sentinel__:hello');

/** The word that a push starts with. */
function kindOf(frame: Buffer): string {
  const start = frame.indexOf(LF, frame.indexOf(LF) + 1) + 1;
  return frame.toString('latin1', start, frame.indexOf(CR, start));
}

function isNotification(message: Buffer): boolean {
  return /^__key(space|event)@\d+__:/.test(textOf(elementsOf(message).at(-2) as Buffer));
}

/**
 * A client's subscriptions. They are made on every bucket, because a script or a keyspace notification publishes
 * wherever it runs. A message is published on one bucket only, so it is heard once. The buckets of a cluster pass
 * messages on to one another, so there all but one are heard for their notifications alone.
 */
export class Subscriptions {
  readonly names: Readonly<Record<Kind, Set<string>>> = {
    subscribe: new Set(),
    psubscribe: new Set(),
    ssubscribe: new Set(),
  };
  readonly presence: Presence;
  bytes = 0;
  /** In a cluster. */
  private readonly shardChannels: ShardChannels | undefined;
  private ear: Channel | undefined;

  constructor(private readonly session: Session) {
    this.presence = new Presence(session, {
      // In RESP3 a message cannot be taken for a reply. RESP2 differs only in the first byte.
      profile: ({ login }) => ({ login, protocol: 3, db: 0 }),
      residency: (channel) => ({
        pushFilter: (frame) => this.hear(channel, frame),
        restore: () => KINDS.flatMap((kind) => requestsFor(kind, this.on(channel, kind, this.names[kind]))),
        denied: () => this.bytes > 0 && session.peer.finish(),
      }),
    });
    this.shardChannels = session.services.router.relaysMessages
      ? new ShardChannels(session, this.presence)
      : undefined;
  }

  /** Makes the subscriptions everywhere, and returns the confirmations. */
  async add(kind: Kind, names: readonly string[]): Promise<Buffer> {
    try {
      const inCluster = kind === 'ssubscribe' ? this.shardChannels : undefined;
      return Buffer.concat(
        await (inCluster ? this.addEach(inCluster, names) : this.addEverywhere(kind, names)),
      );
    } finally {
      if (this.bytes === 0) this.end();
    }
  }

  async remove(kind: Kind, command: string, names: readonly string[]): Promise<Buffer> {
    const confirmations = names.map((name) => {
      if (this.names[kind].delete(name)) this.bytes -= name.length + NAME_OVERHEAD;
      return confirmation(this.session, command, name, this.count(kind));
    });
    const subscribed = new Map(this.presence.all.map((channel) => [channel, this.on(channel, kind, names)]));
    if (kind === 'ssubscribe') for (const name of names) this.shardChannels?.forget(name);
    await this.presence.spread((channel) => requestsFor(command, subscribed.get(channel) ?? []));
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
    this.shardChannels?.close();
    this.presence.close();
    this.session.subscriptions = undefined;
  }

  private async addEverywhere(kind: Kind, names: readonly string[]): Promise<Buffer[]> {
    // One bucket goes first, to say whether the user may.
    const first = this.presence.firstChannel(anyServer(this.session.services.router));
    const [call, settled] = Call.awaited([request([kind, ...names])], REPEATABLE | ENDS_ON_ERROR);
    call.expected = names.length;
    first.send(call);
    const reply = this.session.replyOf(await settled);
    if (isError(reply)) throw new ReplyError(textOf(reply));

    const confirmations = names.map((name) => this.note(kind, name));
    await this.presence.spread(() => requestsFor(kind, names), first);
    return confirmations;
  }

  /** If one channel is refused, the client is given none of them, as by Redis. */
  private async addEach(shardChannels: ShardChannels, names: readonly string[]): Promise<Buffer[]> {
    const added = names.filter((name) => !this.names.ssubscribe.has(name));
    const confirmations: Buffer[] = [];
    for (const name of names) {
      const reply = await shardChannels.subscribe(name).catch((problem) => this.session.errorReply(problem));
      if (isError(reply)) {
        await this.remove('ssubscribe', 'sunsubscribe', added);
        throw new ReplyError(textOf(reply));
      }
      confirmations.push(this.note('ssubscribe', name));
    }
    return confirmations;
  }

  /** Returns the confirmation. */
  private note(kind: Kind, name: string): Buffer {
    if (!this.names[kind].has(name)) this.bytes += name.length + NAME_OVERHEAD;
    this.names[kind].add(name);
    return confirmation(this.session, kind, name, this.count(kind));
  }

  /** Those of the names that belong on this connection. */
  private on(channel: Channel, kind: Kind, names: Iterable<string>): string[] {
    return (kind === 'ssubscribe' ? this.shardChannels?.on(channel, names) : undefined) ?? [...names];
  }

  /** Returns false for a confirmation. That is a push too, but it answers a command. */
  private hear(channel: Channel, frame: Buffer): boolean {
    const kind = frame[0] === PUSH ? kindOf(frame) : '';
    if (kind === 'sunsubscribe' && !channel.connection?.inFlight.head?.request.includes(kind)) {
      void this.shardChannels?.renew(textOf(elementsOf(frame)[1] as Buffer));
      return true;
    }
    if (!kind.endsWith('message')) return false;
    // A pattern such as * would hear the Sentinels talk to one another.
    if (
      kind === 'pmessage' &&
      frame.includes(SENTINEL_CHANNEL) &&
      elementsOf(frame)[2]?.equals(SENTINEL_CHANNEL)
    )
      return true;
    if (
      this.shardChannels !== undefined &&
      kind !== 'smessage' &&
      !this.isEar(channel) &&
      !isNotification(frame)
    )
      return true;
    if (this.session.protocol === 2) frame[0] = ARRAY;
    this.session.peer.push(frame);
    return true;
  }

  private isEar(channel: Channel): boolean {
    const isUp = (it: Channel | undefined): boolean => it?.connection !== undefined && it.upstream.available;
    if (!isUp(this.ear) && (isUp(channel) || this.ear === undefined)) this.ear = channel;
    return this.ear === channel;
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
  const { subscriptions, peer } = session;
  const names = frame.args(1).map((name) => name.toString('latin1'));
  const confirmations = await peer.changeSubscriptions(() => subscriptions.add(spec.name as Kind, names));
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
  if (subscriptions !== undefined)
    return session.peer.changeSubscriptions(() => subscriptions.remove(kind, spec.name, names));
  return Buffer.concat(names.map((name) => confirmation(session, spec.name, name, 0)));
};
