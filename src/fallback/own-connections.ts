import type { Channel } from '../backend/backend-client.js';
import { loginOf } from '../backend/connection-settings.js';
import type { SharedLane } from '../backend/shared-connections.js';
import type { ServerAccess } from '../common/access.js';
import type { Services } from '../handlers/context.js';
import type { Bucket } from '../topology/bucket.js';

/** Channels with the proxy's own credentials. Being on the data path, their calls are known to moves. */
export class OwnLanes {
  private readonly lanes = new Map<number, SharedLane>();
  private credentials: ServerAccess['credentials'];

  constructor(
    private readonly services: Services,
    private readonly access: ServerAccess,
  ) {}

  channel(bucket: Bucket, db: number): Channel {
    if (this.credentials !== this.access.credentials) {
      for (const lane of this.lanes.values()) this.services.lanes.release(lane);
      this.lanes.clear();
      this.credentials = this.access.credentials;
    }
    let lane = this.lanes.get(db);
    if (lane === undefined) {
      lane = this.services.lanes.acquire({ login: loginOf(this.credentials), protocol: 2, db });
      this.lanes.set(db, lane);
    }
    return lane.channel(bucket);
  }
}
