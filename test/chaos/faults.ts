import { setTimeout as sleep } from 'node:timers/promises';
import { plannedFailover } from '../../src/tools/planned-failover.js';
import type { Deployment } from '../support/deployment.js';
import { newMasterOf } from '../support/failover.js';
import type { BackgroundMover } from './background-mover.js';
import type { LagSpans } from './history.js';
import { homesOf } from './inspect.js';
import type { Proxies } from './proxies.js';
import type { Random } from './random.js';
import { liveSentinels, promotableOf } from './replicas.js';
import type { ChaosClient } from './workload.js';

export interface FaultContext {
  readonly deployment: Deployment;
  /** The bucket, or the locator, that was drawn for this fault. */
  readonly target: string;
  readonly random: Random;
  readonly proxies: Proxies;
  readonly clients: readonly ChaosClient[];
  readonly mover: BackgroundMover | undefined;
  /** A fault adds the keys whose last writes Redis may lose. */
  readonly mayLose: Set<string>;
  readonly spans: LagSpans;
  /** Waits until each client has had a new write acknowledged, and returns whether that happened in time. */
  clientsServed(): Promise<boolean>;
  /** Runs a data fault's `damage`. In some rounds one proxy is frozen meanwhile, or all proxies are restarted. */
  applyDamage(damage: () => Promise<unknown>): Promise<unknown>;
}

export interface Fault {
  /** The kind of target that the fault needs, if that matters. */
  readonly targetKind?: 'locator' | 'bucket';
  /** Commands may be refused until the proxies have noticed the fault. */
  readonly mayRefuse?: boolean;
  /** Commands in flight may get an error. */
  readonly mayFail?: boolean;
  /** A move may cut a proxy off, which fails the commands that it has under way. */
  readonly mayBeFenced?: boolean;
  /** Injects the fault, and leaves every Redis server and proxy running again. */
  inject(context: FaultContext): Promise<unknown>;
}

/** Adds the keys of a master that has just crashed to `mayLose`. No key can leave a bucket while it has no master. */
export async function noteKeysAtRisk({ deployment, target, clients, mayLose }: FaultContext): Promise<void> {
  if (target === 'locator') return;
  const keys = clients.flatMap((client) => client.keys);
  const homes = await homesOf(deployment, keys);
  for (const [i, key] of keys.entries()) if (homes[i] === target) mayLose.add(key);
}

export const keyferryFailover = ({ deployment, target }: FaultContext) =>
  plannedFailover({
    bucket: target,
    sentinels: deployment.sentinels.map(({ address }) => address),
    sentinelAccess: {},
    redisAccess: {},
    timeoutMs: 30_000,
    report() {},
  });

const masterCrash = (how, revive): Fault => ({
  mayFail: true,
  async inject(context) {
    const { deployment, target, random } = context;
    const master = await deployment.master(target);
    await master[how]();
    await noteKeysAtRisk(context);
    await newMasterOf(deployment, target, master);
    await sleep(random.below(500));
    await master[revive]();
    // The old master claims the role for a while, and must get no write.
    await sleep(500);
  },
});

async function killAndRestart(node, ms: number) {
  await node.kill();
  await sleep(ms);
  await node.restart();
}

/** Faults of processes and connections. */
export const PROCESS_FAULTS: Readonly<Record<string, Fault>> = {
  'sentinel-failover': { inject: ({ deployment, target }) => deployment.topology.failover(target) },

  'keyferry-failover': { inject: keyferryFailover },

  'kill-master': masterCrash('kill', 'restart'),
  'freeze-master': masterCrash('freeze', 'thaw'),

  'stall-master': {
    async inject({ deployment, target, random }) {
      const master = await deployment.master(target);
      await master.freeze();
      await sleep(300 + random.below(600));
      await master.thaw();
    },
  },

  'kill-replica': {
    inject: async ({ deployment, target, random }) =>
      killAndRestart(await promotableOf(deployment, target), random.below(1000)),
  },

  'kill-sentinel': {
    inject: ({ deployment, random }) =>
      killAndRestart(random.pick(liveSentinels(deployment)), random.below(1000)),
  },

  'cut-connections': {
    mayFail: true,
    inject: ({ deployment, target }) => deployment.direct(target, 'CLIENT', 'KILL', 'TYPE', 'normal'),
  },

  'freeze-proxy': {
    mayBeFenced: true,
    async inject({ random, proxies }) {
      const { child } = random.pick(proxies.running);
      child.kill('SIGSTOP');
      await sleep(1500 + random.below(2000));
      child.kill('SIGCONT');
      await sleep(500);
    },
  },

  'failover-past-frozen-proxy': {
    mayBeFenced: true,
    async inject({ deployment, target, random, proxies }) {
      const { child } = random.pick(proxies.running);
      child.kill('SIGSTOP');
      await deployment.topology.failover(target).finally(() => child.kill('SIGCONT'));
      await sleep(500);
    },
  },
};
