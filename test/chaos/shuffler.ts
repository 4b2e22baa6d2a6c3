import { setTimeout as sleep } from 'node:timers/promises';
import { HASHES } from '../../src/moves/group-index.js';
import { Mover } from '../../src/moves/mover.js';
import { PATIENT } from '../failover/scene.js';
import { operate } from '../moves/scene.js';
import type { Rig } from '../support/rig.js';
import type { Random } from './random.js';
import type { Worker } from './workload.js';

/** Keeps moving the keys that are in use from bucket to bucket, whatever else happens meanwhile. */
export class Shuffler {
  moved = 0;
  /** For each key, the buckets that it may have been moved out of. */
  readonly formerHomes = new Map<string, Set<string>>();

  constructor(
    private readonly rig: Rig,
    private readonly workers: readonly Worker[],
    private readonly random: Random,
  ) {}

  run(signal: AbortSignal): Promise<void> {
    const work = async (site) => {
      const mover = new Mover(site);
      while (!signal.aborted) {
        await mover.persist(() => this.moveSome(mover));
        await sleep(this.random.below(100));
      }
      mover.close();
    };
    return operate(this.rig, work, PATIENT);
  }

  private async moveSome(mover: Mover): Promise<void> {
    const { topology, locator } = mover.site;
    const [from, to] = this.random.shuffled(this.rig.buckets);
    const live = this.workers.flatMap(({ liveKeys }) => liveKeys);
    const homes = await locator.read(live);
    const keys = live.filter((_, i) => homes[i] === from);
    for (const key of keys) this.formerHomes.set(key, (this.formerHomes.get(key) ?? new Set()).add(from));
    await mover.withIndex(topology.bucket(from), { low: 0, high: HASHES }, async (index) => {
      this.moved += (await mover.move(index, keys, topology.bucket(to))).keys;
    });
  }
}
