import type { BackendClient } from '../../backend/backend-client.js';
import type { ConnectionHandle } from '../../backend/call.js';
import { Call, REPEATABLE } from '../../backend/call.js';
import { sendAsking } from '../../backend/redirection.js';
import type { ProxySession } from '../../handlers/context.js';
import { request } from '../../resp/encode.js';
import type { Route } from '../../routing/router.js';
import type { Bucket } from '../../topology/bucket.js';

export const MULTI: Buffer = request(['MULTI']);
export const EXEC: Buffer = request(['EXEC']);
const DISCARD = request(['DISCARD']);

/**
 * A dedicated connection inside MULTI. Its commands are never resent on another connection, where they would
 * run at once.
 */
export class MultiConnection {
  readonly bucket: Bucket;
  readonly backend: BackendClient;
  connection: ConnectionHandle | undefined;
  /** How many of the transaction's entries have been processed for this connection. */
  count = 0;
  /** Whether Redis refused to queue a command, so that an EXEC on this connection runs nothing. */
  hasRejectedCommand = false;

  constructor(
    private readonly session: ProxySession,
    private readonly route: Route,
  ) {
    const { bucket } = route;
    this.bucket = bucket;
    this.backend = session.watch?.backend(bucket) ?? session.borrow(bucket);
  }

  get intact(): boolean {
    return this.connection !== undefined && this.connection === this.backend.connection;
  }

  isOn({ bucket, asking }: Route): boolean {
    return this.intact && bucket === this.bucket && asking === this.route.asking;
  }

  open(): Promise<Call> {
    const [call, settled] = Call.awaited([MULTI], REPEATABLE);
    call.beforeWrite = (connection) => {
      this.connection = connection;
    };
    this.session.sendTo(this.bucket, call, this.backend);
    // Redis remembers ASKING for the whole transaction.
    if (this.route.asking) sendAsking(call);
    return settled;
  }

  send(requests: readonly Buffer[]): Promise<Call> {
    const [call, settled] = Call.awaited(requests, requests.at(-1) === EXEC ? 0 : REPEATABLE);
    call.onlyOn(this.connection as ConnectionHandle);
    this.backend.send(call);
    return settled;
  }

  /** Gives the connection back. If `stillOpen`, DISCARD first ends the MULTI, and with it the connection's WATCH. */
  async release(stillOpen: boolean): Promise<void> {
    const { session, bucket, backend } = this;
    if (session.watch?.backend(bucket) === backend) session.watch.forget(bucket);
    if (stillOpen && this.intact) await session.giveBackAfter(backend, [DISCARD]);
    else session.giveBack(backend);
  }
}
