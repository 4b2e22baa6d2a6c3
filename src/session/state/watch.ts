import type { BackendClient } from '../../backend/backend-client.js';
import type { ConnectionHandle } from '../../backend/call.js';
import { Call, REPEATABLE } from '../../backend/call.js';
import { ASKING } from '../../backend/redirection.js';
import { OK, request } from '../../resp/encode.js';
import { isError } from '../../resp/frames.js';
import { areApart, firstBucket, locate } from '../../routing/choose.js';
import { followRedirects } from '../../routing/retry.js';
import type { Home, Permit, Route, Router } from '../../routing/router.js';
import type { Bucket } from '../../topology/bucket.js';
import type { ClientHandle, ConnectionLender } from '../interfaces.js';

const UNWATCH = request(['UNWATCH']);
/** The memory that a watched key takes in addition to the bytes of its name. */
const KEY_OVERHEAD_BYTES = 400;

interface WatchConnection {
  readonly backend: BackendClient;
  /** The connection that the first WATCH went to. */
  connection: ConnectionHandle | undefined;
}

/**
 * A client's watched keys. A key with no location is watched on every bucket, so that it can still be placed
 * beside the keys of the transaction.
 */
export class Watch {
  bytes = 0;
  private readonly names = new Set<string>();
  private readonly connections = new Map<Bucket, WatchConnection>();
  /** The buckets on which every key is watched. */
  private covered: Set<Bucket> | undefined;

  private readonly stopListening: (() => void)[] = [];
  /** The buckets to which a cluster redirected a WATCH with ASK. */
  private readonly asked = new Set<Bucket>();

  constructor(
    private readonly client: ClientHandle & ConnectionLender,
    private readonly router: Router,
    private readonly onEnd: () => void,
  ) {}

  get keys(): Buffer[] {
    return [...this.names].map((name) => Buffer.from(name, 'latin1'));
  }

  /** The route to the bucket on which every key is watched, if there is exactly one such bucket. */
  get route(): Route | undefined {
    const [bucket, other] = this.covered ?? [];
    return bucket === undefined || other !== undefined
      ? undefined
      : { bucket, asking: this.asked.has(bucket) };
  }

  backend(bucket: Bucket): BackendClient | undefined {
    return this.connections.get(bucket)?.backend;
  }

  /** Returns whether an EXEC on this connection would notice a change to any of the keys. */
  isIntactOn(bucket: Bucket, connection: ConnectionHandle): boolean {
    return this.covered?.has(bucket) === true && this.connections.get(bucket)?.connection === connection;
  }

  /** Watches the keys and returns the reply. Nothing is stored for a key that is already watched, or if WATCH fails. */
  async add(keys: readonly Buffer[], permit: Permit): Promise<Buffer> {
    // Check the rights first: a bucket sees only its own keys, and would watch them even if another refused the rest.
    if (keys.length > 1 && this.router.sharded) await permit.check();
    const fresh = keys.filter((key) => !this.names.has(key.toString('latin1')));
    await this.colocateKeys(fresh, permit);
    const stopListening = this.router.moves?.beforeMove(fresh, () => {
      this.covered = new Set();
    });
    const before = this.names.size;
    try {
      return await this.watchEverywhere(keys);
    } finally {
      if (stopListening !== undefined && this.names.size > before) this.stopListening.push(stopListening);
      else stopListening?.();
    }
  }

  private async watchEverywhere(keys: readonly Buffer[]): Promise<Buffer> {
    const { router } = this;
    const homes = await locate(router, keys, 'read');
    const up = router.buckets.filter((bucket) => bucket.available);
    const everywhere: readonly Home[] = up.length > 0 ? up : [firstBucket(router)];
    const candidateHomes = homes.map((home) => (home === undefined ? everywhere : [home]));

    const reached = new Map<Home, Bucket>();
    const replies = await Promise.all(
      [...new Set(candidateHomes.flat())].map((home) =>
        followRedirects(router, home, (route) => {
          reached.set(home, route.bucket);
          return this.sendWatch(
            route,
            keys.filter((_, i) => candidateHomes[i]?.includes(home)),
          );
        }),
      ),
    );
    const refusal = replies.find(isError);
    if (refusal !== undefined) return refusal;

    const complete = [...reached.values()].filter((bucket) =>
      candidateHomes.every((candidates) => candidates.some((home) => reached.get(home) === bucket)),
    );
    this.covered = new Set(complete.filter((bucket) => this.covered?.has(bucket) ?? true));
    for (const name of keys.map((key) => key.toString('latin1'))) {
      if (!this.names.has(name)) this.bytes += name.length + KEY_OVERHEAD_BYTES;
      this.names.add(name);
    }
    return OK;
  }

  async applySettings(): Promise<void> {
    await Promise.all(
      [...this.connections.values()].map(({ backend }) =>
        backend.applySettings(this.client.connectionSettings),
      ),
    );
  }

  /** Forgets a bucket's connection, which has stopped watching. The caller must give the connection back. */
  forget(bucket: Bucket): void {
    this.connections.delete(bucket);
    this.covered?.delete(bucket);
  }

  /** Stops watching on the connections for which `keep` returns false. A transaction on their buckets then aborts. */
  unwatchUnless(keep: (backend: BackendClient) => boolean): void {
    for (const [bucket, { backend }] of this.connections) {
      if (keep(backend)) continue;
      this.forget(bucket);
      void this.client.giveBackAfter(backend, [UNWATCH]);
    }
  }

  end(): void {
    this.unwatchUnless(() => false);
    for (const stop of this.stopListening) stop();
    this.onEnd();
  }

  /**
   * Moves the keys into one bucket before they are watched, because a move at EXEC would abort the
   * transaction. If the move fails, EXEC reports the reason.
   */
  private async colocateKeys(keys: readonly Buffer[], permit: Permit): Promise<void> {
    const { router } = this;
    if (router.colocate === undefined || keys.length === 0 || this.names.size + keys.length < 2) return;
    const all = [...this.keys, ...keys];
    if (!areApart(await locate(router, all, 'read'))) return;
    await permit.check(true);
    await router.colocate(all, this.route?.bucket).catch(() => {});
  }

  private async sendWatch({ bucket, asking }: Route, keys: readonly Buffer[]): Promise<Buffer> {
    const watched = this.connections.get(bucket) ?? {
      backend: this.client.borrow(bucket),
      connection: undefined,
    };
    this.connections.set(bucket, watched);
    if (asking) this.asked.add(bucket);
    const isFirst = watched.connection === undefined;
    const [call, settled] = Call.awaited([request(['WATCH', ...keys])], REPEATABLE);
    call.beforeWrite = (connection) => {
      if (isFirst) watched.connection = connection;
      if (asking) connection.addPrelude(ASKING);
    };
    watched.backend.send(call);
    return this.client.replyOf(await settled);
  }
}
