import { cpus } from 'node:os';
import { OperatorError } from '../../src/common/errors.js';
import { Arena, type Contender, failureOf } from './arena.js';
import type { ContenderName } from './contenders.js';
import { measure, type Sample } from './measure.js';
import { type BenchOptions, parseOptions, USAGE } from './options.js';
import { type Cores, peakMemoryMb, pickCores } from './proc.js';
import { report, type Series } from './report.js';
import { type Scene, WORKLOADS, type Workload } from './workloads.js';

const ANY_CORES: Cores = { proxy: undefined, rest: undefined };
/** A trial grows until it has run for this long. */
const TRIAL_SECONDS = 0.4;

interface Entry {
  readonly series: Series;
  readonly run: () => Promise<Sample>;
}

async function run(
  arena: Arena,
  contender: Contender,
  workload: Workload,
  requests: number,
): Promise<Sample> {
  const { name, address, proxy } = contender;
  // The first process of several does none of the work.
  const proxyPid = name === 'keyferry-workers' ? undefined : proxy?.pid;
  try {
    const missesBefore = await arena.misses();
    const sample = await measure({ address, proxyPid, workload, requests, core: arena.cores.rest });
    const misses = (await arena.misses()) - missesBefore;
    if (misses > 0) throw new Error(`${misses} reads went to a bucket that lacks the key`);
    return sample;
  } catch (error) {
    throw failureOf(contender, error);
  }
}

/** redis-benchmark takes a count, not a time, so a trial finds the count. It warms the JIT compiler too. */
async function trial(arena: Arena, contender: Contender, workload: Workload): Promise<number> {
  for (let requests = 4 * workload.clients * workload.pipeline; ; requests *= 4) {
    const { perSecond } = await run(arena, contender, workload, Math.max(requests, 200));
    if (requests / perSecond > TRIAL_SECONDS) return perSecond;
  }
}

/** A scene's servers, and the contenders that have been started before them. */
interface Stage {
  readonly arena: Arena;
  readonly contenders: Map<ContenderName, Contender>;
}

async function prepare(
  { arena, contenders }: Stage,
  workload: Workload,
  options: BenchOptions,
): Promise<Entry[]> {
  console.error(`Preparing ${workload.name}`);
  const entries: Entry[] = [];
  let count = options.requests;
  for (const name of workload.contenders.filter((it) => options.contenders.includes(it))) {
    const contender = contenders.get(name) ?? (await arena.enter(name));
    contenders.set(name, contender);
    const perSecond = await trial(arena, contender, workload);
    const requests = count ?? Math.max(Math.ceil(perSecond * options.seconds), workload.leastRequests ?? 0);
    // They should end together too.
    if (workload.atOnce) count = requests;
    entries.push({
      series: { contender: name, workload, samples: [] },
      run: () => run(arena, contender, workload, requests),
    });
  }
  return entries;
}

async function playRound(heat: readonly Entry[], round: number): Promise<void> {
  const play = async (entry: Entry) => entry.series.samples.push(await entry.run());
  // The order rotates, so that no contender always runs first.
  const first = round % heat.length;
  const entries = [...heat.slice(first), ...heat.slice(0, first)];
  if (heat[0]?.series.workload.atOnce) await Promise.all(entries.map(play));
  else for (const entry of entries) await play(entry);
}

async function playScene(scene: Scene, cores: Cores, options: BenchOptions) {
  const stages = new Map<Scene, Stage>();
  const stageFor = (wanted: Scene): Stage => {
    if (!stages.has(wanted))
      stages.set(wanted, {
        arena: new Arena(wanted.unpinned ? ANY_CORES : cores, wanted),
        contenders: new Map(),
      });
    return stages.get(wanted);
  };
  try {
    const heats: Entry[][] = [];
    for (const workload of options.workloads.filter((it) => it.scene === scene)) {
      const { reference } = workload;
      const heat = await prepare(stageFor(scene), workload, options);
      if (reference !== undefined)
        heat.push(...(await prepare(stageFor(reference.scene), reference, options)));
      heats.push(heat);
    }
    for (let round = 0; round < options.rounds; round++) {
      console.error(`Round ${round + 1} of ${options.rounds}`);
      for (const heat of heats) await playRound(heat, round);
    }

    const { arena, contenders } = stageFor(scene);
    const peaks = new Map<ContenderName, number>();
    for (const { name, proxy } of contenders.values())
      if (proxy?.pid !== undefined) peaks.set(name, peakMemoryMb(proxy.pid));
    return { series: heats.flat().map((entry) => entry.series), peaks, version: await arena.redisVersion() };
  } finally {
    for (const { arena } of stages.values()) await arena.close();
  }
}

async function main(): Promise<void> {
  const options = parseOptions(process.argv.slice(2), process.env);
  if (options === 'help') return console.log(USAGE);
  const cores = pickCores();
  if (cores.proxy === cores.rest) throw new OperatorError('The benchmark needs two cores');

  const all: Series[] = [];
  let peaks = new Map<ContenderName, number>();
  let version: string | undefined;
  for (const scene of new Set<Scene>(options.workloads.map((workload) => workload.scene))) {
    const played = await playScene(scene, cores, options);
    all.push(...played.series);
    if (scene === WORKLOADS[0].scene) peaks = played.peaks;
    version = played.version;
  }
  console.log(`
${cpus()[0]?.model}, Node ${process.versions.node}, Redis ${version}
The proxy on core ${cores.proxy}, the rest on core ${cores.rest}. Medians of ${options.rounds} interleaved rounds.

${report(all, peaks)}`);
}

try {
  await main();
} catch (error) {
  console.error(error instanceof OperatorError ? error.message : error);
  process.exitCode = 1;
}
