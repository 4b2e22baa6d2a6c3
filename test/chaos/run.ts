import { setTimeout as sleep } from 'node:timers/promises';
import { Deployment } from '../support/deployment.js';
import { raiseEpoch } from '../support/failover.js';
import { until } from '../support/poll.js';
import { FAULTS, schedule } from '../unit/chaos/schedule.js';
import { DATA_FAULTS } from './data-faults.js';
import { readEnding } from './ending.js';
import type { History, Incident } from './history.js';
import { stateOf } from './inspect.js';
import { Proxies } from './proxies.js';
import { Random } from './random.js';
import { replicaReports, setUpBackups } from './replicas.js';
import { OLD_EPOCH } from './sentinel-faults.js';
import { Shuffler } from './shuffler.js';
import { Worker } from './workload.js';

const CLIENTS = 9;
/** Calm between faults, so that one fault's excuses do not cover the next one's failures. */
const CALM_MS = 1200;
/** Longer than the other proxies wait for one that does not answer. */
const FROZEN_MS = 2500;
const RECOVERY_MS = 20_000;

export interface Plan {
  readonly seed: string;
  readonly rounds: number;
  /** Names in FAULTS. */
  readonly faults: readonly string[];
  /** Keys are moved between the buckets all the while, and not only when a command needs it. */
  readonly moves: boolean;
  readonly report: (line: string) => void;
}

export interface Run extends History {
  /** What the proxies logged. */
  readonly logs: readonly { time: number | string }[];
}

interface Cast {
  readonly deployment: Deployment;
  readonly proxies: Proxies;
  readonly workers: readonly Worker[];
  readonly shuffler: Shuffler | undefined;
}

/** A Sentinel that still has a replica down as a master from before would undo its promotion. */
function rolesKnown(deployment: Deployment, name: string) {
  return until(
    async () => (await replicaReports(deployment, name)).every((it) => it['role-reported'] === 'slave'),
    {
      timeout: 30_000,
      what: `every Sentinel to know the roles in ${name}`,
    },
  );
}

/** The mover is restarted too, because it would remember what the proxies have forgotten. */
async function withNewProxies({ proxies, shuffler }: Cast, harm: () => Promise<unknown>): Promise<void> {
  await shuffler?.stop();
  await proxies.stop();
  await harm();
  await proxies.start();
  shuffler?.start();
}

/** That proxy wakes up with its cache full, when the others have gone on without it. */
async function withFrozenProxy({ proxies }: Cast, harm: () => Promise<unknown>): Promise<void> {
  const [{ child }] = proxies.running;
  child.kill('SIGSTOP');
  await harm();
  await sleep(FROZEN_MS);
  child.kill('SIGCONT');
}

const PLAIN = { note: '', around: (_: Cast, harm: () => Promise<unknown>) => harm() };
const RESTARTED = { note: ', with every proxy restarted', around: withNewProxies };
const FROZEN = { note: ', with a proxy frozen', around: withFrozenProxy };
/** What happens to the proxies during a data fault. Each entry is as likely as any other. */
const CIRCUMSTANCES = [PLAIN, PLAIN, PLAIN, RESTARTED, RESTARTED, FROZEN];

/** Waits until each client has had a write acknowledged. If one never has, the check finds errors or a stall. */
function clientsServed({ deployment, workers }: Cast): Promise<boolean> {
  const since = performance.now();
  const isServed = ({ operations }: Worker) =>
    operations.findLast(({ kind, error }) => kind === 'append' && error === undefined)?.sentAt > since;
  const isOver = async () => workers.every(isServed) && (await stateOf(deployment))?.phase === 'serving';
  return until(isOver, { timeout: RECOVERY_MS }).catch(() => false);
}

async function injectFaults(cast: Cast, { seed, rounds, faults, report }: Plan): Promise<Incident[]> {
  const { deployment } = cast;
  const draw = new Random(`${seed} faults`);
  const names = deployment.masterNames;
  const incidents = [];
  for (const [i, fault] of schedule(faults, rounds, draw).entries()) {
    const { inject, strikes, mayFail = false, mayBeFenced = false, mayRefuse = false } = FAULTS[fault];
    const target =
      strikes === 'locator' ? 'locator' : draw.pick(strikes === 'bucket' ? deployment.buckets : names);
    const { note, around } = fault in DATA_FAULTS ? draw.pick(CIRCUMSTANCES) : PLAIN;
    await Promise.all([sleep(CALM_MS), rolesKnown(deployment, target)]);

    const startedAt = performance.now();
    report(`${i + 1}/${rounds} at ${Math.round(startedAt)} ms: ${fault}, ${target}${note}`);
    const mayLose = new Set<string>();
    const strike = (harm) => around(cast, harm);
    const spans = {};
    const random = new Random(`${seed} round ${i}`);
    await inject({
      ...cast,
      target,
      random,
      mayLose,
      spans,
      strike,
      clientsServed: () => clientsServed(cast),
    });
    await Promise.all([...names.map((name) => deployment.topology.settled(name)), clientsServed(cast)]);
    const endedAt = performance.now();
    incidents.push({
      fault,
      target,
      startedAt,
      endedAt,
      mayLose,
      ...spans,
      mayFail: mayFail || mayBeFenced,
      mayRefuse,
    });
  }
  return incidents;
}

/** Runs the workload through several proxies while the faults strike one after another. */
export async function runChaos(plan: Plan): Promise<Run> {
  const { seed, report } = plan;
  const deployment = await Deployment.start('multi', { replicas: 2, sentinels: 3, downAfterMs: 3000 });
  const stop = new AbortController();
  const proxies = new Proxies(deployment);
  const workers = Array.from(
    { length: CLIENTS },
    (_, i) => new Worker(`c${i}`, () => proxies.connect(i), new Random(`${seed} client ${i}`)),
  );
  const shuffler = plan.moves ? new Shuffler(deployment, workers, new Random(`${seed} moves`)) : undefined;
  try {
    const names = deployment.masterNames;
    await setUpBackups(deployment, names);
    for (const name of names) await raiseEpoch(deployment, OLD_EPOCH, name);
    await proxies.start();
    const working = Promise.all(workers.map((worker) => worker.run(stop.signal)));
    shuffler?.start();
    const incidents = await injectFaults({ deployment, proxies, workers, shuffler }, plan);
    stop.abort();
    await Promise.all([working, shuffler?.stop()]);
    if (shuffler) report(`${shuffler.moved} keys were moved meanwhile`);
    for (const problem of shuffler?.problems ?? []) report(`  a move was given up: ${problem}`);

    const needsDoubt = plan.faults.some((fault) => fault in DATA_FAULTS);
    const ending = await readEnding(
      { deployment, proxies, workers, random: new Random(`${seed} end`) },
      needsDoubt,
    );
    const logs = proxies.all.flatMap((proxy) => proxy.logs);
    return { operations: workers.flatMap(({ operations }) => operations), incidents, ...ending, logs };
  } catch (cause) {
    const ends = [
      ...deployment.sentinels.map((sentinel) => sentinel.log().split('\n')),
      ...proxies.all.map(({ logs }) => logs.map((line) => JSON.stringify(line))),
    ].map((lines) => lines.slice(-10).join('\n'));
    throw new Error(
      `The run could not go on. The Sentinels' and proxies' logs end:\n\n${ends.join('\n\n')}`,
      { cause },
    );
  } finally {
    stop.abort();
    await shuffler?.stop().catch(() => {});
    await deployment.stop();
  }
}
