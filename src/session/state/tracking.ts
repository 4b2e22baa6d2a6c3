import type { BackendClient } from '../../backend/backend-client.js';
import { type Call, REPEATABLE } from '../../backend/call.js';
import type { ConnectionSet } from '../../backend/shared-connections.js';
import type { Upstream } from '../../backend/upstream.js';
import { PUSH } from '../../resp/bytes.js';
import { array, bulk, integer, nil, push, ReplyError, request } from '../../resp/encode.js';
import { elementsOf, fieldOf, isError, isNil, textOf } from '../../resp/frames.js';
import { anyServer } from '../../routing/choose.js';
import type { ClientHandle } from '../interfaces.js';
import { DedicatedConnections, type StateDeps } from './dedicated-connections.js';

export interface TrackingSettings {
  /** The id of the client that gets the invalidations, or 0 for the tracking client itself. */
  readonly redirect: number;
  readonly broadcast: boolean;
  readonly optIn: boolean;
  readonly optOut: boolean;
  readonly noLoop: boolean;
  readonly prefixes: readonly string[];
}

export interface TrackingHooks {
  /** Gives an invalidation to the client that REDIRECT names. Returns false when there is no such client. */
  deliverTo(id: number, frame: Buffer): boolean | Promise<boolean>;
  onEnd(): void;
}

export const TRACKING_OFF: TrackingSettings = {
  redirect: -1,
  broadcast: false,
  optIn: false,
  optOut: false,
  noLoop: false,
  prefixes: [],
};

/** Past this many keys the oldest is invalidated, as Redis does when its own table is full. */
const MAX_TRACKED_KEYS = 100_000;
/** The limit on invalidations in flight to a client of another worker. */
const MAX_RELAYS_IN_FLIGHT = 10_000;

/** Invalidations of all keys that arrive within this time count as one FLUSHALL or FLUSHDB. */
const SAME_FLUSH_MS = 100;

const INVALIDATE_ALL = push(3, [bulk('invalidate'), nil(3)]);

/**
 * One client's CLIENT TRACKING state. Redis tracks reads by connection, so the client gets dedicated connections. A
 * RESP2 connection cannot carry invalidations, so with REDIRECT each connection has a RESP3 companion that does.
 */
export class Tracking implements ConnectionSet {
  readonly slow: ConnectionSet = this;
  readonly dedicated: DedicatedConnections;
  settings = TRACKING_OFF;
  redirectBroken = false;
  /** The argument of a CLIENT CACHING that is in force. */
  caching: string | undefined;
  /** Whether the command that CLIENT CACHING covers has started. */
  isCachingUsed = false;

  /** For each key that has been read, the function that stops listening for its move. */
  private readonly read = new Map<string, () => void>();
  private flushedAt: number | undefined;
  private readonly companions = new Map<BackendClient, BackendClient>();
  private relaying = 0;
  private hasDroppedInvalidations = false;

  constructor(
    private readonly client: ClientHandle,
    private readonly deps: StateDeps,
    private readonly hooks: TrackingHooks,
  ) {
    this.dedicated = new DedicatedConnections(client, deps, {
      connectionSettings: (connectionSettings) => connectionSettings,
      state: (backend) => ({
        pushFilter: (frame) => this.handleFrame(frame),
        restore: async () =>
          this.settings === TRACKING_OFF ? [] : [await this.requestFor(backend, this.settings)],
        // Whatever was read through that connection is no longer tracked.
        lost: () => this.settings !== TRACKING_OFF && this.invalidateAll(),
        denied: () => this.settings !== TRACKING_OFF && client.transport.finish(),
      }),
    });
  }

  backend(upstream: Upstream): BackendClient {
    return this.dedicated.backend(upstream);
  }

  owns(backend: BackendClient): boolean {
    return this.dedicated.all.includes(backend);
  }

  /** Has Redis check the settings on one bucket, and then applies them on all. */
  async turnOn(settings: TrackingSettings): Promise<void> {
    const first = this.backend(anyServer(this.deps.router));
    const reply = this.client.replyOf(await first.ask(await this.requestFor(first, settings), REPEATABLE));
    if (isError(reply)) throw new ReplyError(textOf(reply));

    const added = settings.broadcast && settings.prefixes.length === 0 ? [''] : settings.prefixes;
    this.settings = { ...settings, prefixes: [...new Set([...this.settings.prefixes, ...added])].sort() };
    this.redirectBroken = false;
    await this.dedicated.applyToAll(async (backend) => [await this.requestFor(backend, settings)], first);
  }

  /** Sends CLIENT CACHING before a call that it covers, each time the call is written. */
  prependCaching(call: Call): void {
    const { caching } = this;
    if (caching === undefined) return;
    const { beforeWrite } = call;
    call.beforeWrite = (connection) => {
      beforeWrite?.(connection);
      if (!call.done) connection.addPrelude(request(['CLIENT', 'CACHING', caching]));
    };
  }

  invalidateAll(): void {
    this.handleFrame(INVALIDATE_ALL);
  }

  /**
   * Remembers keys that were read, and invalidates each when its location changes, even if the key does not
   * exist. Redis tracks a key only in the bucket where it was read, and would miss writes in the new bucket.
   */
  noteRead(keys: readonly Buffer[]): void {
    const { moves } = this.deps.router;
    if (moves === undefined || this.settings.broadcast) return;
    for (const name of keys.map((key) => key.toString('latin1'))) {
      if (this.read.has(name)) continue;
      if (this.read.size === MAX_TRACKED_KEYS) void this.invalidate(this.read.keys().next().value as string);
      this.read.set(
        name,
        moves.beforeMove([Buffer.from(name, 'latin1')], () => this.invalidate(name)),
      );
    }
  }

  markCachingUsed(): void {
    this.isCachingUsed = this.caching !== undefined;
  }

  endCaching(): void {
    this.caching = undefined;
    this.isCachingUsed = false;
  }

  /**
   * Turns tracking off. The connections are closed, not pooled: their next user would get this client's invalidations.
   */
  end(): void {
    this.settings = TRACKING_OFF;
    for (const stop of this.read.values()) stop();
    this.dedicated.close();
    for (const companion of this.companions.values()) companion.close();
    this.hooks.onEnd();
  }

  private async invalidate(name: string): Promise<void> {
    this.read.get(name)?.();
    this.read.delete(name);
    // A read of the key may still be in flight, and its reply must precede the invalidation.
    await Promise.all(
      this.dedicated.all.flatMap((backend) => backend.unsettled()).map((call) => call.whenSettled()),
    );
    if (this.settings !== TRACKING_OFF) this.handleFrame(push(3, [bulk('invalidate'), array([bulk(name)])]));
  }

  private async requestFor(backend: BackendClient, settings: TrackingSettings): Promise<Buffer> {
    const switches = {
      BCAST: settings.broadcast,
      OPTIN: settings.optIn,
      OPTOUT: settings.optOut,
      NOLOOP: settings.noLoop,
    };
    const args = Object.entries(switches).flatMap(([name, on]) => (on ? [name] : []));
    if (settings.redirect !== 0) args.push('REDIRECT', await this.companionId(backend));
    return request([
      'CLIENT',
      'TRACKING',
      'ON',
      ...args,
      ...settings.prefixes.flatMap((prefix) => ['PREFIX', prefix]),
    ]);
  }

  private async companionId(backend: BackendClient): Promise<string> {
    const { connectionSettings } = this.client;
    let companion = this.companions.get(backend);
    if (companion === undefined) {
      companion = this.deps.pool.open(backend.upstream, {
        login: connectionSettings.login,
        protocol: 3,
        db: 0,
      });
      companion.setConnectionState({
        pushFilter: (frame) => this.handleFrame(frame),
        restore: () => [],
        lost: () => backend.disconnect(),
        denied: () => {},
      });
      this.companions.set(backend, companion);
    }
    // HELLO needs no permission, and its reply shows that the connection is there.
    const reply = this.client.replyOf(await companion.ask(request(['HELLO', '3']), REPEATABLE));
    if (isError(reply)) throw new ReplyError(textOf(reply));
    return textOf(fieldOf(reply, 'id') as Buffer);
  }

  /**
   * Returns whether a flush was already reported. Every bucket reports a flush, and the client needs only the
   * first report, unless it has had a reply since.
   */
  private repeatsFlush(): boolean {
    const now = performance.now();
    if (this.flushedAt !== undefined && now - this.flushedAt < SAME_FLUSH_MS) return true;
    this.flushedAt = now;
    return false;
  }

  private handleFrame(frame: Buffer): boolean {
    if (frame[0] !== PUSH) {
      this.flushedAt = undefined;
      return false;
    }
    const [kind, keys] = elementsOf(frame) as [Buffer, Buffer];
    if (textOf(kind) !== 'invalidate' || (isNil(keys) && this.repeatsFlush())) return true;

    const { redirect } = this.settings;
    if (redirect > 0) void this.relay(redirect, frame);
    else if (this.client.protocol === 3) this.client.transport.push(frame);
    return true;
  }

  /**
   * Delivers an invalidation to the REDIRECT client. If its worker does not keep up, invalidations are
   * dropped, and one invalidation of all keys replaces them.
   */
  private async relay(redirect: number, frame: Buffer): Promise<void> {
    if (this.relaying >= MAX_RELAYS_IN_FLIGHT) {
      this.hasDroppedInvalidations = true;
      return;
    }
    this.relaying++;
    const delivery = this.hooks.deliverTo(redirect, frame);
    const delivered = typeof delivery === 'boolean' ? delivery : await delivery;
    this.relaying--;
    if (!delivered && this.settings.redirect === redirect) this.noteBroken(redirect);
    if (this.hasDroppedInvalidations) {
      this.hasDroppedInvalidations = false;
      await this.relay(redirect, INVALIDATE_ALL);
    }
  }

  private noteBroken(redirect: number): void {
    const { client } = this;
    this.redirectBroken = true;
    if (client.protocol === 3)
      client.transport.push(push(3, [bulk('tracking-redir-broken'), integer(redirect)]));
  }
}
