import type { BackendClient } from '../backend/backend-client.js';
import { loginOf } from '../backend/connection-settings.js';
import type { SharedConnectionSet } from '../backend/shared-connections.js';
import type { ServerAccess } from '../common/access.js';
import type { ProxyContext } from '../handlers/context.js';
import type { Bucket } from '../topology/bucket.js';

/**
 * Provides connections that use the proxy's own credentials. They are shared connections like the clients',
 * so a move knows about their calls.
 */
export class OwnConnections {
  private readonly byDatabase = new Map<number, SharedConnectionSet>();
  private credentials: ServerAccess['credentials'];

  constructor(
    private readonly context: ProxyContext,
    private readonly access: ServerAccess,
  ) {}

  backend(bucket: Bucket, db: number): BackendClient {
    if (this.credentials !== this.access.credentials) {
      for (const connections of this.byDatabase.values()) this.context.sharedConnections.release(connections);
      this.byDatabase.clear();
      this.credentials = this.access.credentials;
    }
    let connections = this.byDatabase.get(db);
    if (connections === undefined) {
      connections = this.context.sharedConnections.acquire({
        login: loginOf(this.credentials),
        protocol: 2,
        db,
      });
      this.byDatabase.set(db, connections);
    }
    return connections.backend(bucket);
  }
}
