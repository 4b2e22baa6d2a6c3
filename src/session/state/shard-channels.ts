import type { BackendClient } from '../../backend/backend-client.js';
import { REPEATABLE } from '../../backend/call.js';
import type { Upstream } from '../../backend/upstream.js';
import { request } from '../../resp/encode.js';
import { isError } from '../../resp/frames.js';
import { followRedirects } from '../../routing/retry.js';
import type { Router } from '../../routing/router.js';
import type { ClientHandle } from '../interfaces.js';
import type { DedicatedConnections } from './dedicated-connections.js';

interface ShardSubscription {
  upstream: Upstream;
  /** Subscribes on the bucket that has the channel's hash slot now. */
  readonly follow: () => void;
  readonly stopListening: (() => void) | undefined;
}

/** One client's shard channels in a cluster, where only the bucket that has a channel's hash slot serves it. */
export class ShardChannels {
  private readonly subscriptions = new Map<string, ShardSubscription>();

  constructor(
    private readonly client: ClientHandle,
    private readonly router: Router,
    private readonly dedicated: DedicatedConnections,
  ) {}

  /** Returns the channels among `names` that are subscribed to on this connection. */
  subscribedOn({ upstream }: BackendClient, names: Iterable<string>): string[] {
    return [...names].filter((name) => this.subscriptions.get(name)?.upstream === upstream);
  }

  /** Subscribes to one shard channel, and returns Redis's reply. */
  subscribe(name: string): Promise<Buffer> {
    const { router } = this;
    const key = Buffer.from(name, 'latin1');
    const home = router.find(key, 0, key.length) ?? router.standbyServer;

    return followRedirects(router, home, async ({ bucket }) => {
      const reply = this.client.replyOf(
        await this.dedicated.backend(bucket).ask(request(['SSUBSCRIBE', name]), REPEATABLE),
      );
      if (isError(reply)) return reply;
      this.forget(name);
      const follow = (): void => {
        subscription.upstream = home.bucket;
        void this.dedicated.backend(home.bucket).updateConnection([request(['SSUBSCRIBE', name])]);
      };
      const subscription: ShardSubscription = {
        upstream: bucket,
        follow,
        stopListening: router.moves?.beforeMove([key], follow),
      };
      this.subscriptions.set(name, subscription);
      return reply;
    });
  }

  /**
   * Subscribes again after Redis has ended a subscription, because its hash slot moved or was reassigned to
   * the same node.
   */
  async renew(name: string): Promise<void> {
    await this.router.refresh();
    this.subscriptions.get(name)?.follow();
  }

  forget(name: string): void {
    this.subscriptions.get(name)?.stopListening?.();
    this.subscriptions.delete(name);
  }

  close(): void {
    for (const name of this.subscriptions.keys()) this.forget(name);
  }
}
