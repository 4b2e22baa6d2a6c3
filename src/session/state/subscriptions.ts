import type { BackendClient } from '../../backend/backend-client.js';
import { Call, ENDS_ON_ERROR, REPEATABLE } from '../../backend/call.js';
import { ARRAY, CR, LF, PUSH } from '../../resp/bytes.js';
import { bulk, integer, nil, push, ReplyError, request } from '../../resp/encode.js';
import { elementsOf, isError, textOf } from '../../resp/frames.js';
import { anyServer } from '../../routing/choose.js';
import type { ClientHandle } from '../interfaces.js';
import { DedicatedConnections, type StateDeps } from './dedicated-connections.js';
import { ShardChannels } from './shard-channels.js';

/** The command that makes each kind of subscription. */
const KINDS = ['subscribe', 'psubscribe', 'ssubscribe'] as const;
export type SubscriptionKind = (typeof KINDS)[number];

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
  readonly names: Readonly<Record<SubscriptionKind, Set<string>>> = {
    subscribe: new Set(),
    psubscribe: new Set(),
    ssubscribe: new Set(),
  };
  readonly dedicated: DedicatedConnections;
  bytes = 0;
  /** In a cluster. */
  private readonly shardChannels: ShardChannels | undefined;
  private ear: BackendClient | undefined;

  constructor(
    private readonly client: ClientHandle,
    private readonly deps: StateDeps,
    private readonly onEnd: () => void,
  ) {
    this.dedicated = new DedicatedConnections(client, deps, {
      // In RESP3 a message cannot be taken for a reply. RESP2 differs only in the first byte.
      connectionSettings: ({ login }) => ({ login, protocol: 3, db: 0 }),
      state: (backend) => ({
        pushFilter: (frame) => this.hear(backend, frame),
        restore: () => KINDS.flatMap((kind) => requestsFor(kind, this.on(backend, kind, this.names[kind]))),
        denied: () => this.bytes > 0 && client.transport.finish(),
      }),
    });
    this.shardChannels = deps.router.relaysMessages
      ? new ShardChannels(client, deps.router, this.dedicated)
      : undefined;
  }

  /** Makes the subscriptions everywhere, and returns the confirmations. */
  async add(kind: SubscriptionKind, names: readonly string[]): Promise<Buffer> {
    try {
      const inCluster = kind === 'ssubscribe' ? this.shardChannels : undefined;
      return Buffer.concat(
        await (inCluster ? this.addEach(inCluster, names) : this.addEverywhere(kind, names)),
      );
    } finally {
      if (this.bytes === 0) this.end();
    }
  }

  async remove(kind: SubscriptionKind, command: string, names: readonly string[]): Promise<Buffer> {
    const confirmations = names.map((name) => {
      if (this.names[kind].delete(name)) this.bytes -= name.length + NAME_OVERHEAD;
      return confirmation(this.client, command, name, this.count(kind));
    });
    const subscribed = new Map(this.dedicated.all.map((backend) => [backend, this.on(backend, kind, names)]));
    if (kind === 'ssubscribe') for (const name of names) this.shardChannels?.forget(name);
    await this.dedicated.spread((backend) => requestsFor(command, subscribed.get(backend) ?? []));
    if (this.bytes === 0) {
      this.dedicated.giveBack();
      this.end();
    }
    return Buffer.concat(confirmations);
  }

  /** Shard channels are counted apart from the others. */
  count(kind: SubscriptionKind): number {
    const { subscribe, psubscribe, ssubscribe } = this.names;
    return kind === 'ssubscribe' ? ssubscribe.size : subscribe.size + psubscribe.size;
  }

  end(): void {
    this.shardChannels?.close();
    this.dedicated.close();
    this.onEnd();
  }

  private async addEverywhere(kind: SubscriptionKind, names: readonly string[]): Promise<Buffer[]> {
    // One bucket goes first, to say whether the user may.
    const first = this.dedicated.firstBackend(anyServer(this.deps.router));
    const [call, settled] = Call.awaited([request([kind, ...names])], REPEATABLE | ENDS_ON_ERROR);
    call.expected = names.length;
    first.send(call);
    const reply = this.client.replyOf(await settled);
    if (isError(reply)) throw new ReplyError(textOf(reply));

    const confirmations = names.map((name) => this.note(kind, name));
    await this.dedicated.spread(() => requestsFor(kind, names), first);
    return confirmations;
  }

  /** If one channel is refused, the client is given none of them, as by Redis. */
  private async addEach(shardChannels: ShardChannels, names: readonly string[]): Promise<Buffer[]> {
    const added = names.filter((name) => !this.names.ssubscribe.has(name));
    const confirmations: Buffer[] = [];
    for (const name of names) {
      const reply = await shardChannels.subscribe(name).catch((problem) => this.client.errorReply(problem));
      if (isError(reply)) {
        await this.remove('ssubscribe', 'sunsubscribe', added);
        throw new ReplyError(textOf(reply));
      }
      confirmations.push(this.note('ssubscribe', name));
    }
    return confirmations;
  }

  /** Returns the confirmation. */
  private note(kind: SubscriptionKind, name: string): Buffer {
    if (!this.names[kind].has(name)) this.bytes += name.length + NAME_OVERHEAD;
    this.names[kind].add(name);
    return confirmation(this.client, kind, name, this.count(kind));
  }

  /** Those of the names that belong on this connection. */
  private on(backend: BackendClient, kind: SubscriptionKind, names: Iterable<string>): string[] {
    return (kind === 'ssubscribe' ? this.shardChannels?.on(backend, names) : undefined) ?? [...names];
  }

  /** Returns false for a confirmation. That is a push too, but it answers a command. */
  private hear(backend: BackendClient, frame: Buffer): boolean {
    const kind = frame[0] === PUSH ? kindOf(frame) : '';
    if (kind === 'sunsubscribe' && !backend.connection?.inFlight.head?.request.includes(kind)) {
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
      !this.isEar(backend) &&
      !isNotification(frame)
    )
      return true;
    if (this.client.protocol === 2) frame[0] = ARRAY;
    this.client.transport.push(frame);
    return true;
  }

  private isEar(backend: BackendClient): boolean {
    const isUp = (it: BackendClient | undefined): boolean =>
      it?.connection !== undefined && it.upstream.available;
    if (!isUp(this.ear) && (isUp(backend) || this.ear === undefined)) this.ear = backend;
    return this.ear === backend;
  }
}

/** One command for each name, so that each has exactly one reply. */
function requestsFor(command: string, names: readonly string[]): Buffer[] {
  return names.map((name) => request([command, name]));
}

export function confirmation(
  { protocol }: ClientHandle,
  command: string,
  name: string | undefined,
  count: number,
): Buffer {
  return push(protocol, [bulk(command), name === undefined ? nil(protocol) : bulk(name), integer(count)]);
}
