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

async function playScene(arena: Arena, workloads: readonly Workload[], options: BenchOptions) {
  const contenders = new Map<ContenderName, Contender>();
  const heats: Entry[][] = [];
  for (const workload of workloads) {
    console.error(`Preparing ${workload.name}`);
    const heat: Entry[] = [];
    for (const name of workload.contenders.filter((it) => options.contenders.includes(it))) {
      const contender = contenders.get(name) ?? (await arena.enter(name));
      contenders.set(name, contender);
      const perSecond = await trial(arena, contender, workload);
      const requests = options.requests ?? Math.ceil(perSecond * options.seconds);
      heat.push({
        series: { contender: name, workload, samples: [] },
        run: () => run(arena, contender, workload, requests),
      });
    }
    heats.push(heat);
  }

  for (let round = 0; round < options.rounds; round++) {
    console.error(`Round ${round + 1} of ${options.rounds}`);
    for (const heat of heats) {
      // The order rotates, so that no contender always runs first.
      const first = round % heat.length;
      for (const entry of [...heat.slice(first), ...heat.slice(0, first)])
        entry.series.samples.push(await entry.run());
    }
  }
  const peaks = new Map<ContenderName, number>();
  for (const { name, proxy } of contenders.values())
    if (proxy?.pid !== undefined) peaks.set(name, peakMemoryMb(proxy.pid));
  return { series: heats.flat().map((entry) => entry.series), peaks };
}

async function main(): Promise<void> {
  const options = parseOptions(process.argv.slice(2), Boolean(process.env.PREDIXY));
  if (options === 'help') return console.log(USAGE);
  const cores = pickCores();
  if (cores.proxy === cores.rest) throw new OperatorError('The benchmark needs two cores');

  const all: Series[] = [];
  let peaks = new Map<ContenderName, number>();
  let version: string | undefined;
  for (const scene of new Set<Scene>(options.workloads.map((workload) => workload.scene))) {
    const arena = await Arena.open(scene.unpinned ? ANY_CORES : cores, scene);
    try {
      const played = await playScene(
        arena,
        options.workloads.filter((workload) => workload.scene === scene),
        options,
      );
      all.push(...played.series);
      if (scene === WORKLOADS[0].scene) peaks = played.peaks;
      version = await arena.redisVersion();
    } finally {
      await arena.close();
    }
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
