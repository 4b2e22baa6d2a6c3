import { Channel } from './backend-client.js';
import type { Dialing } from './connect-options.js';
import { type Profile, profileKey } from './connection-settings.js';
import type { Upstream } from './upstream.js';

/** Dedicated channels, lent to one client at a time. */
export class Pool {
  /** For each bucket, oldest first. */
  private readonly idle = new Map<Upstream, Channel[]>();
  private closed = false;

  constructor(
    private readonly dialing: Dialing,
    private readonly size: number,
  ) {}

  borrow(upstream: Upstream, profile: Profile): Channel {
    const idle = this.idle.get(upstream) ?? [];
    const key = profileKey(profile);
    const index = idle.findLastIndex((channel) => profileKey(channel.profile) === key);
    return index < 0 ? this.open(upstream, profile) : (idle.splice(index, 1)[0] as Channel);
  }

  /** A channel that has not connected yet. */
  open(upstream: Upstream, profile: Profile): Channel {
    return new Channel(upstream, profile, this.dialing);
  }

  /** Takes back a channel whose connection has no state beyond its profile. Any other must be closed instead. */
  giveBack(channel: Channel): void {
    if (this.closed || !channel.idle || channel.connection === undefined) {
      channel.close();
      return;
    }
    channel.setResidency(undefined);
    const idle = this.idle.get(channel.upstream) ?? [];
    this.idle.set(channel.upstream, idle);
    idle.push(channel);
    if (idle.length > this.size) idle.shift()?.close();
  }

  close(): void {
    this.closed = true;
    for (const channel of [...this.idle.values()].flat()) channel.close();
    this.idle.clear();
  }
}
