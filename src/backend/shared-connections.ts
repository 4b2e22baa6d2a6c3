import { Channel } from './backend-client.js';
import type { Dialing } from './connect-options.js';
import { type Profile, profileKey } from './connection-settings.js';
import type { Upstream } from './upstream.js';

/** One channel for each bucket. A client's commands keep their order as long as it stays on one lane. */
export interface Lane {
  channel(upstream: Upstream): Channel;
  /**
   * A second lane, for scripts and very large commands. Redis serves a connection strictly in turn, so
   * those who queued behind a script that never ends would not even be told BUSY.
   */
  readonly side: Lane;
}

/** The lane of all the clients that have one profile. */
export class SharedLane implements Lane {
  readonly side: SharedLane;
  users = 0;
  private readonly channels: (Channel | undefined)[] = [];

  constructor(
    readonly profile: Profile,
    private readonly dialing: Dialing,
    isSide = false,
  ) {
    this.side = isSide ? this : new SharedLane(profile, dialing, true);
  }

  channel(upstream: Upstream): Channel {
    return this.channels[upstream.id] ?? this.open(upstream);
  }

  close(): void {
    for (const channel of this.channels) channel?.close();
    if (this.side !== this) this.side.close();
  }

  private open(upstream: Upstream): Channel {
    const channel = new Channel(upstream, this.profile, this.dialing, true);
    while (this.channels.length < upstream.id) this.channels.push(undefined);
    this.channels[upstream.id] = channel;
    return channel;
  }
}

/** Lanes kept open with no client on them, for clients that connect for each request. */
const UNUSED_LANES = 32;

/** The shared lanes, by profile. */
export class Lanes {
  private readonly lanes = new Map<string, SharedLane>();
  /** Oldest first. */
  private readonly unused = new Set<SharedLane>();

  constructor(private readonly dialing: Dialing) {}

  acquire(profile: Profile): SharedLane {
    const key = profileKey(profile);
    const lane = this.lanes.get(key) ?? new SharedLane(profile, this.dialing);
    this.lanes.set(key, lane);
    this.unused.delete(lane);
    lane.users++;
    return lane;
  }

  /** `keep` is false for a profile that Redis refused, so that wrong passwords do not push good lanes out. */
  release(lane: SharedLane, keep = true): void {
    if (--lane.users > 0) return;
    if (keep) this.unused.add(lane);
    else this.drop(lane);
    for (const oldest of this.unused) {
      if (this.unused.size <= UNUSED_LANES) break;
      this.drop(oldest);
    }
  }

  close(): void {
    for (const lane of this.lanes.values()) this.drop(lane);
  }

  private drop(lane: SharedLane): void {
    this.lanes.delete(profileKey(lane.profile));
    this.unused.delete(lane);
    lane.close();
  }
}
