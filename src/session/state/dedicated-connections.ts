import type { BackendClient, ConnectionState } from '../../backend/backend-client.js';
import type { ConnectionSettings } from '../../backend/connection-settings.js';
import type { Upstream } from '../../backend/upstream.js';
import type { ClientHandle, SessionDeps } from '../interfaces.js';

/** What subscriptions, tracking and MONITOR need of the proxy. */
export type StateDeps = Pick<SessionDeps, 'router' | 'pool'>;

export interface DedicatedConnectionOptions {
  /** Returns the settings of the dedicated connections, given the client's settings. */
  readonly connectionSettings: (client: ConnectionSettings) => ConnectionSettings;
  readonly state: (backend: BackendClient) => ConnectionState;
}

/**
 * Keeps one client's state, such as its subscriptions, on a dedicated connection to every bucket. The state
 * is restored after a failover, and applied to any bucket that is added.
 */
export class DedicatedConnections {
  private readonly backends = new Map<Upstream, { backend: BackendClient; state: ConnectionState }>();
  private stopFollowing: (() => void) | undefined;

  constructor(
    private readonly client: Pick<ClientHandle, 'connectionSettings'>,
    private readonly deps: StateDeps,
    private readonly options: DedicatedConnectionOptions,
  ) {}

  get all(): BackendClient[] {
    return [...this.backends.values()].map(({ backend }) => backend);
  }

  /** Returns the connection to a server. A new connection restores the state before any call is written. */
  backend(upstream: Upstream): BackendClient {
    const { pool } = this.deps;
    return (
      this.backends.get(upstream)?.backend ?? this.adopt(pool.open(upstream, this.connectionSettings)).backend
    );
  }

  /**
   * Returns the connection for the first command that sets state. It may be pooled, as there is no state to restore.
   */
  firstBackend(upstream: Upstream): BackendClient {
    if (this.backends.size === 0) this.adopt(this.deps.pool.borrow(upstream, this.connectionSettings));
    return this.backend(upstream);
  }

  /**
   * Updates every connection except `done` after the state has changed. `change` returns the commands for a connection
   * that has the previous state. Buckets that are down are not waited for: they get the state when they return.
   */
  async applyToAll(
    change: (backend: BackendClient) => readonly Buffer[] | Promise<readonly Buffer[]>,
    done?: BackendClient,
  ): Promise<void> {
    const { router } = this.deps;
    this.stopFollowing ??= router.onBuckets(() => void this.coverBuckets());
    const changed = this.all
      .filter((backend) => backend !== done)
      .map((backend) => this.amend(backend, () => change(backend)));
    await Promise.all([...changed, this.coverBuckets()]);
  }

  async applySettings(): Promise<void> {
    await Promise.all(this.all.map((backend) => backend.applySettings(this.connectionSettings)));
  }

  /** Returns the connections to the pool. They must have no state left. */
  giveBack(): void {
    for (const backend of this.takeAll()) this.deps.pool.giveBack(backend);
  }

  close(): void {
    for (const backend of this.takeAll()) backend.close();
  }

  private get connectionSettings(): ConnectionSettings {
    return this.options.connectionSettings(this.client.connectionSettings);
  }

  private async coverBuckets(): Promise<void> {
    const { router, pool } = this.deps;
    const added = router.buckets.filter((bucket) => !this.backends.has(bucket));
    await Promise.all(
      added.map((bucket) => {
        const { backend, state } = this.adopt(pool.borrow(bucket, this.connectionSettings));
        return this.amend(backend, () => state.restore());
      }),
    );
  }

  private async amend(
    backend: BackendClient,
    change: () => readonly Buffer[] | Promise<readonly Buffer[]>,
  ): Promise<void> {
    try {
      await backend.updateConnection(
        backend.connection !== undefined && backend.upstream.available ? await change() : [],
      );
    } catch {
      backend.disconnect();
    }
  }

  private adopt(backend: BackendClient): { backend: BackendClient; state: ConnectionState } {
    const entry = { backend, state: this.options.state(backend) };
    backend.setConnectionState(entry.state);
    this.backends.set(backend.upstream, entry);
    return entry;
  }

  private takeAll(): BackendClient[] {
    const { all } = this;
    this.stopFollowing?.();
    this.stopFollowing = undefined;
    this.backends.clear();
    return all;
  }
}
