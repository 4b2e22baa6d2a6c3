import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../../src/common/errors.js';
import { HASH_COUNT } from '../../src/moves/group-index.js';
import { Mover } from '../../src/moves/mover.js';
import type { Deployment } from '../support/deployment.js';
import { LONG_FAILOVER_WAIT } from '../support/failover.js';
import { operate } from '../support/moves.js';
import { shardKeyOf } from './keys.js';
import type { Random } from './random.js';
import type { ChaosClient } from './workload.js';

/** Keeps moving the keys that are in use from bucket to bucket, whatever else happens meanwhile. */
export class BackgroundMover {
  moved = 0;
  /** The reasons for which moves were given up, as an operator's command would. */
  readonly problems = new Set<string>();
  /** While this is set, every move goes to that bucket. */
  destination: string | undefined;
  private stopping = new AbortController();
  private running: Promise<void> | undefined;

  constructor(
    private readonly deployment: Deployment,
    private readonly clients: readonly ChaosClient[],
    private readonly random: Random,
  ) {}

  /** Starts a new `Mover`, which knows nothing of the deployment from before. */
  start(): void {
    this.stopping = new AbortController();
    const { signal } = this.stopping;
    const work = async (connected) => {
      const mover = new Mover(connected);
      while (!signal.aborted) {
        await mover
          .withRetries(() => this.moveSome(mover))
          .catch((error) => this.problems.add(messageOf(error)));
        await sleep(this.random.below(100));
      }
      mover.close();
    };
    this.running = operate(this.deployment, work, LONG_FAILOVER_WAIT);
    // `stop` reports the failure.
    this.running.catch(() => {});
  }

  async stop(): Promise<void> {
    this.stopping.abort();
    await this.running;
  }

  private async moveSome(mover: Mover): Promise<void> {
    const { topology, locator } = mover.deployment;
    const buckets = this.random.shuffled<string>(this.deployment.buckets);
    const to = this.destination ?? buckets[1];
    const from = buckets.find((bucket) => bucket !== to);
    const live = [...new Set(this.clients.flatMap(({ liveKeys }) => liveKeys.map(shardKeyOf)))];
    const homes = await locator.read(live);
    const shardKeys = live.filter((_, i) => homes[i] === from);
    await mover.withIndex(topology.bucket(from), { low: 0, high: HASH_COUNT }, async (index) => {
      this.moved += (await mover.move(index, shardKeys, topology.bucket(to))).keys;
    });
  }
}
