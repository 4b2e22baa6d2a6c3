import { BackendClient } from './backend-client.js';
import type { ConnectOptions } from './connect-options.js';
import { type ConnectionSettings, settingsKey } from './connection-settings.js';
import type { Upstream } from './upstream.js';

/** A pool of dedicated backend clients, each of which is lent to one client at a time. */
export class ConnectionPool {
  /** The idle backend clients of each bucket, oldest first. */
  private readonly idle = new Map<Upstream, BackendClient[]>();
  private closed = false;

  constructor(
    private readonly connectOptions: ConnectOptions,
    private readonly size: number,
  ) {}

  borrow(upstream: Upstream, connectionSettings: ConnectionSettings): BackendClient {
    const idle = this.idle.get(upstream) ?? [];
    const key = settingsKey(connectionSettings);
    const index = idle.findLastIndex((backend) => settingsKey(backend.connectionSettings) === key);
    return index < 0 ? this.open(upstream, connectionSettings) : (idle.splice(index, 1)[0] as BackendClient);
  }

  /** Returns a new backend client, which has not connected yet. */
  open(upstream: Upstream, connectionSettings: ConnectionSettings): BackendClient {
    return new BackendClient(upstream, connectionSettings, this.connectOptions);
  }

  /** Takes back a backend client. If its connection has any state beyond its settings, close it instead. */
  giveBack(backend: BackendClient): void {
    if (this.closed || !backend.idle || backend.connection === undefined) {
      backend.close();
      return;
    }
    backend.setConnectionState(undefined);
    const idle = this.idle.get(backend.upstream) ?? [];
    this.idle.set(backend.upstream, idle);
    idle.push(backend);
    if (idle.length > this.size) idle.shift()?.close();
  }

  close(): void {
    this.closed = true;
    for (const backend of [...this.idle.values()].flat()) backend.close();
    this.idle.clear();
  }
}
