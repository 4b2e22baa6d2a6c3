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

/** The memory that a subscription takes in addition to the bytes of its name. */
const NAME_OVERHEAD_BYTES = 64;

const SENTINEL_CHANNEL = bulk('__sentinel__:hello');

/** Returns the first element of a push, such as `message`. */
function kindOf(frame: Buffer): string {
  const start = frame.indexOf(LF, frame.indexOf(LF) + 1) + 1;
  return frame.toString('latin1', start, frame.indexOf(CR, start));
}

function isNotification(message: Buffer): boolean {
  return /^__key(space|event)@\d+__:/.test(textOf(elementsOf(message).at(-2) as Buffer));
}

/**
 * One client's subscriptions. They are made on every bucket, because a script or a keyspace notification publishes on
 * the bucket where it runs. A message is published on one bucket only, so the client gets it once.
 *
 * The buckets of a cluster forward messages to one another. There the client gets messages from one bucket,
 * and only keyspace notifications and shard messages from the others.
 */
export class Subscriptions {
  readonly names: Readonly<Record<SubscriptionKind, Set<string>>> = {
    subscribe: new Set(),
    psubscribe: new Set(),
    ssubscribe: new Set(),
  };
  readonly dedicated: DedicatedConnections;
  bytes = 0;
  /** Undefined outside a cluster. */
  private readonly shardChannels: ShardChannels | undefined;
  /** In a cluster, the one connection whose messages are passed on to the client. */
  private messageSource: BackendClient | undefined;

  constructor(
    private readonly client: ClientHandle,
    private readonly deps: StateDeps,
    private readonly onEnd: () => void,
  ) {
    this.dedicated = new DedicatedConnections(client, deps, {
      // In RESP3 a message cannot be mistaken for a reply. The RESP2 form differs only in its first byte.
      connectionSettings: ({ login }) => ({ login, protocol: 3, db: 0 }),
      state: (backend) => ({
        pushFilter: (frame) => this.handleFrame(backend, frame),
        restore: () =>
          KINDS.flatMap((kind) => requestsFor(kind, this.namesOn(backend, kind, this.names[kind]))),
        denied: () => this.bytes > 0 && client.transport.finish(),
      }),
    });
    // Only a cluster has shard channels of its own. It relays ordinary messages between its nodes.
    this.shardChannels = deps.router.redirects
      ? new ShardChannels(client, deps.router, this.dedicated)
      : undefined;
  }

  /** Subscribes to the names, and returns the confirmations for the client. */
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
      if (this.names[kind].delete(name)) this.bytes -= name.length + NAME_OVERHEAD_BYTES;
      return confirmation(this.client, command, name, this.count(kind));
    });
    const subscribed = new Map(
      this.dedicated.all.map((backend) => [backend, this.namesOn(backend, kind, names)]),
    );
    if (kind === 'ssubscribe') for (const name of names) this.shardChannels?.forget(name);
    await this.dedicated.applyToAll((backend) => requestsFor(command, subscribed.get(backend) ?? []));
    if (this.bytes === 0) {
      this.dedicated.giveBack();
      this.end();
    }
    return Buffer.concat(confirmations);
  }

  /** Returns the count that a confirmation reports. Redis counts shard channels separately. */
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
    // Subscribe on one bucket first, to learn whether the user is allowed to.
    const first = this.dedicated.firstBackend(anyServer(this.deps.router));
    const [call, settled] = Call.awaited([request([kind, ...names])], REPEATABLE | ENDS_ON_ERROR);
    call.expected = names.length;
    first.send(call);
    const reply = this.client.replyOf(await settled);
    if (isError(reply)) throw new ReplyError(textOf(reply));

    const confirmations = names.map((name) => this.record(kind, name));
    await this.dedicated.applyToAll(() => requestsFor(kind, names), first);
    return confirmations;
  }

  /** Subscribes to shard channels one by one. If any is refused the client gets none of them, as in Redis. */
  private async addEach(shardChannels: ShardChannels, names: readonly string[]): Promise<Buffer[]> {
    const added = names.filter((name) => !this.names.ssubscribe.has(name));
    const confirmations: Buffer[] = [];
    for (const name of names) {
      const reply = await shardChannels.subscribe(name).catch((problem) => this.client.errorReply(problem));
      if (isError(reply)) {
        await this.remove('ssubscribe', 'sunsubscribe', added);
        throw new ReplyError(textOf(reply));
      }
      confirmations.push(this.record('ssubscribe', name));
    }
    return confirmations;
  }

  /** Records a subscription, and returns its confirmation. */
  private record(kind: SubscriptionKind, name: string): Buffer {
    if (!this.names[kind].has(name)) this.bytes += name.length + NAME_OVERHEAD_BYTES;
    this.names[kind].add(name);
    return confirmation(this.client, kind, name, this.count(kind));
  }

  /** Returns the names that belong on this connection. */
  private namesOn(backend: BackendClient, kind: SubscriptionKind, names: Iterable<string>): string[] {
    return (
      (kind === 'ssubscribe' ? this.shardChannels?.subscribedOn(backend, names) : undefined) ?? [...names]
    );
  }

  /**
   * Handles a frame from a dedicated connection. Returns false for a reply, which includes a confirmation:
   * that is a push too, but it answers a command.
   */
  private handleFrame(backend: BackendClient, frame: Buffer): boolean {
    const kind = frame[0] === PUSH ? kindOf(frame) : '';
    if (kind === 'sunsubscribe' && !backend.connection?.inFlight.head?.request.includes(kind)) {
      void this.shardChannels?.renew(textOf(elementsOf(frame)[1] as Buffer));
      return true;
    }
    if (!kind.endsWith('message')) return false;
    // Hide the Sentinels' hello messages, which a pattern such as * would match.
    if (
      kind === 'pmessage' &&
      frame.includes(SENTINEL_CHANNEL) &&
      elementsOf(frame)[2]?.equals(SENTINEL_CHANNEL)
    )
      return true;
    if (
      this.shardChannels !== undefined &&
      kind !== 'smessage' &&
      !this.isMessageSource(backend) &&
      !isNotification(frame)
    )
      return true;
    if (this.client.protocol === 2) frame[0] = ARRAY;
    this.client.transport.push(frame);
    return true;
  }

  private isMessageSource(backend: BackendClient): boolean {
    const isUp = (it: BackendClient | undefined): boolean =>
      it?.connection !== undefined && it.upstream.available;
    if (!isUp(this.messageSource) && (isUp(backend) || this.messageSource === undefined))
      this.messageSource = backend;
    return this.messageSource === backend;
  }
}

/** Returns one command for each name, so that each command has exactly one reply. */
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
