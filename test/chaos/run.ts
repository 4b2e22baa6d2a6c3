import { setTimeout as sleep } from 'node:timers/promises';
import { fieldsOf } from '../../src/topology/control-client.js';
import { PATIENT } from '../failover/scene.js';
import { batchIsOver } from '../moves/scene.js';
import { until } from '../support/poll.js';
import { Rig } from '../support/rig.js';
import { FAULTS } from './faults.js';
import type { History, Incident, Outcome } from './history.js';
import { Random } from './random.js';
import { Shuffler } from './shuffler.js';
import { SCRIPT, Worker } from './workload.js';

const PROXIES = 3;
const CLIENTS_EACH = 3;
/** Calm between faults, so that one fault's excuses do not cover the next one's failures. */
const CALM_MS = 1200;

export interface Plan {
  readonly seed: string;
  readonly rounds: number;
  /** Names in FAULTS. Each is used once before any is used again. */
  readonly faults: readonly string[];
  /** Keys are moved between the buckets all the while. */
  readonly moves: boolean;
  readonly report: (line: string) => void;
}

async function startWorkers(proxies, seed: string): Promise<Worker[]> {
  const clients = await Promise.all(
    proxies.flatMap((proxy) => Array.from({ length: CLIENTS_EACH }, () => proxy.connect())),
  );
  for (const client of clients) await client.call('SCRIPT', 'LOAD', SCRIPT);
  return clients.map((client, i) => new Worker(`c${i}`, client, new Random(`${seed} client ${i}`)));
}

/** A Sentinel that still has a replica down as a master from before would undo its promotion. */
function rolesKnown(rig: Rig, name: string) {
  const knows = async (sentinel) =>
    (await sentinel.call('SENTINEL', 'REPLICAS', name)).every(
      (fields) => fieldsOf(fields)['role-reported'] === 'slave',
    );
  return until(async () => (await Promise.all(rig.topology.sentinels.map(knows))).every(Boolean), {
    timeout: 30_000,
    what: `every Sentinel to know the roles in ${name}`,
  });
}

async function injectFaults(scene, { seed, rounds, faults, moves, report }: Plan): Promise<Incident[]> {
  const { rig } = scene;
  const random = new Random(`${seed} faults`);
  const names = [...rig.buckets, 'locator'];
  const incidents = [];
  for (let round = 1, deck = []; round <= rounds; round++) {
    if (deck.length === 0) deck = random.shuffled(faults);
    const [fault, target] = [deck.pop(), random.pick(names)];
    const { inject, mayLose = false, mayFail: alwaysMayFail = false, mayBeFenced = false } = FAULTS[fault];
    const mayFail = alwaysMayFail || (moves && mayBeFenced);
    await Promise.all([sleep(CALM_MS), rolesKnown(rig, target)]);

    const startedAt = performance.now();
    report(`${round}/${rounds} at ${Math.round(startedAt)} ms: ${fault}, ${target}`);
    await inject({ ...scene, target, random });
    await Promise.all(names.map((name) => rig.topology.settled(name)));
    incidents.push({ fault, target, startedAt, endedAt: performance.now(), mayLose, mayFail });
  }
  await sleep(CALM_MS);
  return incidents;
}

async function readOutcomes(
  rig: Rig,
  keys: string[],
  { formerHomes }: Shuffler,
): Promise<Map<string, Outcome>> {
  const client = await (await rig.proxyProcess()).connect();
  const lists = await client.pipeline(keys.map((key) => ['LRANGE', key, 0, -1]));
  const locator = await rig.connect((await rig.topology.master('locator')).address);
  const locations = await locator.pipeline(keys.map((key) => ['GET', `loc:${key}`]));
  const held = await Promise.all(
    rig.buckets.map(async (bucket) => new Set(await rig.direct(bucket, 'KEYS', '*'))),
  );
  return new Map(
    keys.map((key, i) => [
      key,
      {
        tokens: lists[i],
        holders: rig.buckets.filter((_, bucket) => held[bucket].has(key)),
        homes: locations[i] === null ? [] : [...(formerHomes.get(key) ?? []), locations[i]],
      },
    ]),
  );
}

/** Runs the workload through several proxies while the faults strike one after another. */
export async function runChaos(plan: Plan): Promise<History> {
  const rig = await Rig.start('multi', { replicas: 1, sentinels: 3, downAfterMs: 3000 });
  const stop = new AbortController();
  try {
    const proxies = await Promise.all(Array.from({ length: PROXIES }, () => rig.proxyProcess(PATIENT)));
    const workers = await startWorkers(proxies, plan.seed);
    const shuffler = new Shuffler(rig, workers, new Random(`${plan.seed} moves`));
    const working = Promise.all(
      [...workers, ...(plan.moves ? [shuffler] : [])].map((it) => it.run(stop.signal)),
    );
    const incidents = await injectFaults({ rig, proxies, workers }, plan);
    stop.abort();
    await working;
    await batchIsOver(rig);
    if (plan.moves) plan.report(`${shuffler.moved} keys were moved meanwhile`);

    const outcomes = await readOutcomes(
      rig,
      workers.flatMap(({ keys }) => keys),
      shuffler,
    );
    return { operations: workers.flatMap(({ operations }) => operations), incidents, outcomes };
  } catch (cause) {
    const logs = rig.topology.sentinels.map((sentinel) => sentinel.log().split('\n').slice(-20).join('\n'));
    throw new Error(`The run could not go on. The Sentinels' logs end:\n\n${logs.join('\n')}`, { cause });
  } finally {
    stop.abort();
    await rig.stop();
  }
}
