import { setTimeout as sleep } from 'node:timers/promises';
import { Deployment } from '../support/deployment.js';
import { raiseEpoch } from '../support/failover.js';
import { until } from '../support/poll.js';
import { BackgroundMover } from './background-mover.js';
import { DATA_FAULTS } from './data-faults.js';
import { readFinalState } from './final-state.js';
import type { History, Incident } from './history.js';
import { stateOf } from './inspect.js';
import { Proxies } from './proxies.js';
import { Random } from './random.js';
import { replicaReports, setUpBackups } from './replicas.js';
import { FAULTS, schedule } from './schedule.js';
import { OLD_EPOCH } from './sentinel-faults.js';
import { ChaosClient } from './workload.js';

const CLIENTS = 9;
/** The pause between faults, so that the errors allowed for one fault do not hide failures of the next. */
const FAULT_GAP_MS = 1200;
/** A proxy stays frozen for longer than the other proxies wait for one that does not answer. */
const FROZEN_MS = 2500;
const RECOVERY_MS = 20_000;

export interface Plan {
  readonly seed: string;
  readonly rounds: number;
  /** Names in FAULTS. */
  readonly faults: readonly string[];
  /** Whether keys are moved between the buckets all the time, and not only when a command needs it. */
  readonly moves: boolean;
  readonly report: (line: string) => void;
}

export interface Run extends History {
  /** What the proxies logged. */
  readonly logs: readonly { time: number | string }[];
}

interface RunContext {
  readonly deployment: Deployment;
  readonly proxies: Proxies;
  readonly clients: readonly ChaosClient[];
  readonly mover: BackgroundMover | undefined;
}

/**
 * Waits until every Sentinel knows the replicas' roles. A Sentinel that still lists a replica as a master would undo
 * its promotion.
 */
function rolesKnown(deployment: Deployment, name: string) {
  return until(
    async () => (await replicaReports(deployment, name)).every((it) => it['role-reported'] === 'slave'),
    {
      timeout: 30_000,
      what: `every Sentinel to know the roles in ${name}`,
    },
  );
}

/**
 * Restarts every proxy around `damage`. The mover is restarted too, because it would still know what the proxies have
 * forgotten.
 */
async function withNewProxies({ proxies, mover }: RunContext, damage: () => Promise<unknown>): Promise<void> {
  await mover?.stop();
  await proxies.stop();
  await damage();
  await proxies.start();
  mover?.start();
}

/** Freezes one proxy during `damage`. It resumes with its cache full, after the others have gone on without it. */
async function withFrozenProxy({ proxies }: RunContext, damage: () => Promise<unknown>): Promise<void> {
  const [{ child }] = proxies.running;
  child.kill('SIGSTOP');
  await damage();
  await sleep(FROZEN_MS);
  child.kill('SIGCONT');
}

const PLAIN = { note: '', around: (_: RunContext, damage: () => Promise<unknown>) => damage() };
const RESTARTED = { note: ', with every proxy restarted', around: withNewProxies };
const FROZEN = { note: ', with a proxy frozen', around: withFrozenProxy };
/** What happens to the proxies during a data fault. Each entry is as likely as any other. */
const PROXY_SCENARIOS = [PLAIN, PLAIN, PLAIN, RESTARTED, RESTARTED, FROZEN];

/** Waits until each client has had a write acknowledged. If one never has, the check finds errors or a stall. */
function clientsServed({ deployment, clients }: RunContext): Promise<boolean> {
  const since = performance.now();
  const isServed = ({ operations }: ChaosClient) =>
    operations.findLast(({ kind, error }) => kind === 'append' && error === undefined)?.sentAt > since;
  const isOver = async () => clients.every(isServed) && (await stateOf(deployment))?.phase === 'serving';
  return until(isOver, { timeout: RECOVERY_MS }).catch(() => false);
}

async function injectFaults(run: RunContext, { seed, rounds, faults, report }: Plan): Promise<Incident[]> {
  const { deployment } = run;
  const draw = new Random(`${seed} faults`);
  const names = deployment.masterNames;
  const incidents = [];
  for (const [i, fault] of schedule(faults, rounds, draw).entries()) {
    const { inject, targetKind, mayFail = false, mayBeFenced = false, mayRefuse = false } = FAULTS[fault];
    const target =
      targetKind === 'locator' ? 'locator' : draw.pick(targetKind === 'bucket' ? deployment.buckets : names);
    const { note, around } = fault in DATA_FAULTS ? draw.pick(PROXY_SCENARIOS) : PLAIN;
    await Promise.all([sleep(FAULT_GAP_MS), rolesKnown(deployment, target)]);

    const startedAt = performance.now();
    report(`${i + 1}/${rounds} at ${Math.round(startedAt)} ms: ${fault}, ${target}${note}`);
    const mayLose = new Set<string>();
    const applyDamage = (damage) => around(run, damage);
    const spans = {};
    const random = new Random(`${seed} round ${i}`);
    await inject({
      ...run,
      target,
      random,
      mayLose,
      spans,
      applyDamage,
      clientsServed: () => clientsServed(run),
    });
    await Promise.all([...names.map((name) => deployment.topology.settled(name)), clientsServed(run)]);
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

/** Runs the workload through several proxies while the faults are injected one after another. */
export async function runChaos(plan: Plan): Promise<Run> {
  const { seed, report } = plan;
  const deployment = await Deployment.start('multi', { replicas: 2, sentinels: 3, downAfterMs: 3000 });
  const stop = new AbortController();
  const proxies = new Proxies(deployment);
  const clients = Array.from(
    { length: CLIENTS },
    (_, i) => new ChaosClient(`c${i}`, () => proxies.connect(i), new Random(`${seed} client ${i}`)),
  );
  const mover = plan.moves
    ? new BackgroundMover(deployment, clients, new Random(`${seed} moves`))
    : undefined;
  try {
    const names = deployment.masterNames;
    await setUpBackups(deployment, names);
    for (const name of names) await raiseEpoch(deployment, OLD_EPOCH, name);
    await proxies.start();
    const working = Promise.all(clients.map((client) => client.run(stop.signal)));
    mover?.start();
    const incidents = await injectFaults({ deployment, proxies, clients, mover }, plan);
    stop.abort();
    await Promise.all([working, mover?.stop()]);
    if (mover) report(`${mover.moved} keys were moved meanwhile`);
    for (const problem of mover?.problems ?? []) report(`  a move was given up: ${problem}`);

    const needsDoubt = plan.faults.some((fault) => fault in DATA_FAULTS);
    const finalState = await readFinalState(
      { deployment, proxies, clients, random: new Random(`${seed} end`) },
      needsDoubt,
    );
    const logs = proxies.all.flatMap((proxy) => proxy.logs);
    return { operations: clients.flatMap(({ operations }) => operations), incidents, ...finalState, logs };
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
    await mover?.stop().catch(() => {});
    await deployment.stop();
  }
}
