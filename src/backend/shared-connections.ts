import { BackendClient } from './backend-client.js';
import type { ConnectOptions } from './connect-options.js';
import { type ConnectionSettings, settingsKey } from './connection-settings.js';
import type { Upstream } from './upstream.js';

/** One backend client for each bucket. A client's commands keep their order as long as it uses one set. */
export interface ConnectionSet {
  backend(upstream: Upstream): BackendClient;
  /**
   * A second set, for scripts and very large commands. Redis serves each connection in order, so commands
   * queued behind a script that never ends would not even get BUSY.
   */
  readonly slow: ConnectionSet;
}

/** The connection set that all clients with the same connection settings share. */
export class SharedConnectionSet implements ConnectionSet {
  readonly slow: SharedConnectionSet;
  users = 0;
  private readonly backends: (BackendClient | undefined)[] = [];

  constructor(
    readonly connectionSettings: ConnectionSettings,
    private readonly connectOptions: ConnectOptions,
    isSlow = false,
  ) {
    this.slow = isSlow ? this : new SharedConnectionSet(connectionSettings, connectOptions, true);
  }

  backend(upstream: Upstream): BackendClient {
    return this.backends[upstream.id] ?? this.open(upstream);
  }

  close(): void {
    for (const backend of this.backends) backend?.close();
    if (this.slow !== this) this.slow.close();
  }

  private open(upstream: Upstream): BackendClient {
    const backend = new BackendClient(upstream, this.connectionSettings, this.connectOptions, true);
    while (this.backends.length < upstream.id) this.backends.push(undefined);
    this.backends[upstream.id] = backend;
    return backend;
  }
}

/** How many sets stay open with no client using them. They serve clients that reconnect for each request. */
const MAX_UNUSED_SETS = 32;

/** Holds the shared connection sets, one for each combination of connection settings in use. */
export class SharedConnections {
  private readonly sets = new Map<string, SharedConnectionSet>();
  /** The sets that no client uses, oldest first. */
  private readonly unused = new Set<SharedConnectionSet>();

  constructor(private readonly connectOptions: ConnectOptions) {}

  acquire(connectionSettings: ConnectionSettings): SharedConnectionSet {
    const key = settingsKey(connectionSettings);
    const connections =
      this.sets.get(key) ?? new SharedConnectionSet(connectionSettings, this.connectOptions);
    this.sets.set(key, connections);
    this.unused.delete(connections);
    connections.users++;
    return connections;
  }

  /**
   * Ends one client's use of a set. `keep` is false if Redis refused the settings, so that wrong passwords do
   * not evict useful sets.
   */
  release(connections: SharedConnectionSet, keep = true): void {
    if (--connections.users > 0) return;
    if (keep) this.unused.add(connections);
    else this.drop(connections);
    for (const oldest of this.unused) {
      if (this.unused.size <= MAX_UNUSED_SETS) break;
      this.drop(oldest);
    }
  }

  close(): void {
    for (const connections of this.sets.values()) this.drop(connections);
  }

  private drop(connections: SharedConnectionSet): void {
    this.sets.delete(settingsKey(connections.connectionSettings));
    this.unused.delete(connections);
    connections.close();
  }
}
