import type { Channel, Residency } from '../../backend/backend-client.js';
import type { Profile } from '../../backend/connection-settings.js';
import type { Upstream } from '../../backend/upstream.js';
import type { ClientHandle, SessionDeps } from '../interfaces.js';

/** What a client's state on the buckets needs of the proxy. */
export type StateDeps = Pick<SessionDeps, 'router' | 'pool'>;

export interface PresenceOptions {
  /** The profile of the connections, given the client's. */
  readonly profile: (client: Profile) => Profile;
  readonly residency: (channel: Channel) => Residency;
}

/**
 * One client's state on every bucket, each on a dedicated channel: its subscriptions, say.
 * The state is put back after a failover, and put on a bucket that is added.
 */
export class Presence {
  private readonly channels = new Map<Upstream, { channel: Channel; residency: Residency }>();
  private stopFollowing: (() => void) | undefined;

  constructor(
    private readonly client: Pick<ClientHandle, 'profile'>,
    private readonly deps: StateDeps,
    private readonly options: PresenceOptions,
  ) {}

  get all(): Channel[] {
    return [...this.channels.values()].map(({ channel }) => channel);
  }

  /** A new channel connects with the state in place before any call is written. */
  channel(upstream: Upstream): Channel {
    const { pool } = this.deps;
    return this.channels.get(upstream)?.channel ?? this.adopt(pool.open(upstream, this.profile)).channel;
  }

  /** The channel on which to try the first state. It may come from the pool, as there is none to put on it yet. */
  firstChannel(upstream: Upstream): Channel {
    if (this.channels.size === 0) this.adopt(this.deps.pool.borrow(upstream, this.profile));
    return this.channel(upstream);
  }

  /**
   * Brings every bucket up to date after the state has changed. `change` gives the commands for a connection that
   * has the state as it was. Buckets that are down are not waited for: they catch up when they return.
   */
  async spread(
    change: (channel: Channel) => readonly Buffer[] | Promise<readonly Buffer[]>,
    done?: Channel,
  ): Promise<void> {
    const { router } = this.deps;
    this.stopFollowing ??= router.onBuckets(() => void this.coverBuckets());
    const changed = this.all
      .filter((channel) => channel !== done)
      .map((channel) => this.amend(channel, () => change(channel)));
    await Promise.all([...changed, this.coverBuckets()]);
  }

  async retune(): Promise<void> {
    await Promise.all(this.all.map((channel) => channel.retune(this.profile)));
  }

  /** For connections that are left with no state. */
  giveBack(): void {
    for (const channel of this.takeAll()) this.deps.pool.giveBack(channel);
  }

  close(): void {
    for (const channel of this.takeAll()) channel.close();
  }

  private get profile(): Profile {
    return this.options.profile(this.client.profile);
  }

  private async coverBuckets(): Promise<void> {
    const { router, pool } = this.deps;
    const added = router.buckets.filter((bucket) => !this.channels.has(bucket));
    await Promise.all(
      added.map((bucket) => {
        const { channel, residency } = this.adopt(pool.borrow(bucket, this.profile));
        return this.amend(channel, () => residency.restore());
      }),
    );
  }

  private async amend(
    channel: Channel,
    change: () => readonly Buffer[] | Promise<readonly Buffer[]>,
  ): Promise<void> {
    try {
      await channel.amend(
        channel.connection !== undefined && channel.upstream.available ? await change() : [],
      );
    } catch {
      channel.disconnect();
    }
  }

  private adopt(channel: Channel): { channel: Channel; residency: Residency } {
    const entry = { channel, residency: this.options.residency(channel) };
    channel.setResidency(entry.residency);
    this.channels.set(channel.upstream, entry);
    return entry;
  }

  private takeAll(): Channel[] {
    const { all } = this;
    this.stopFollowing?.();
    this.stopFollowing = undefined;
    this.channels.clear();
    return all;
  }
}
