import { cpus } from 'node:os';
import { OperatorError } from '../../src/common/errors.js';
import { Arena, type Contender, failureOf } from './arena.js';
import type { ContenderName } from './contenders.js';
import { measure, type Sample } from './measure.js';
import { type BenchOptions, parseOptions, USAGE } from './options.js';
import { type Cores, peakMemoryMb, pickCores } from './proc.js';
import { report, type Series } from './report.js';
import { CLIENTS, KEY_COUNT, VALUE_BYTES, type Workload } from './workloads.js';

const TRIAL_BATCHES = 15_000;

interface Entry {
  readonly series: Series;
  readonly run: () => Promise<Sample>;
}

async function compare(arena: Arena, cores: Cores, options: BenchOptions): Promise<string> {
  async function run(contender: Contender, workload: Workload, requests: number): Promise<Sample> {
    const { address, proxy } = contender;
    try {
      const missesBefore = await arena.misses();
      const sample = await measure({ address, proxyPid: proxy?.pid, workload, requests, core: cores.rest });
      const misses = (await arena.misses()) - missesBefore;
      if (misses > 0) throw new Error(`${misses} reads went to a bucket that lacks the key`);
      return sample;
    } catch (error) {
      throw failureOf(contender, error);
    }
  }

  const contenders: Contender[] = [];
  for (const name of options.contenders) {
    console.error(`Starting ${name} and writing every key through it`);
    contenders.push(await arena.enter(name));
  }

  // redis-benchmark takes a count, not a time, so a trial finds the count. It warms the JIT compiler too.
  console.error('Trial round');
  const heats: Entry[][] = [];
  for (const workload of options.workloads) {
    const heat: Entry[] = [];
    for (const contender of contenders) {
      const trial = await run(contender, workload, Math.round(TRIAL_BATCHES * Math.sqrt(workload.pipeline)));
      const requests = options.requests ?? Math.ceil(trial.perSecond * options.seconds);
      const series = { contender: contender.name, workload, samples: [] };
      heat.push({ series, run: () => run(contender, workload, requests) });
    }
    heats.push(heat);
  }

  for (let round = 0; round < options.rounds; round++) {
    console.error(`Round ${round + 1} of ${options.rounds}`);
    for (const heat of heats) {
      // The order rotates, so that no contender always runs first.
      const first = round % heat.length;
      for (const entry of [...heat.slice(first), ...heat.slice(0, first)]) {
        entry.series.samples.push(await entry.run());
      }
    }
  }

  const peaks = new Map<ContenderName, number>();
  for (const { name, proxy } of contenders) {
    if (proxy?.pid !== undefined) peaks.set(name, peakMemoryMb(proxy.pid));
  }
  const allSeries = heats.flat().map((entry) => entry.series);
  return report(allSeries, peaks);
}

async function main(): Promise<void> {
  const options = parseOptions(process.argv.slice(2), Boolean(process.env.PREDIXY));
  if (options === 'help') return console.log(USAGE);
  const cores = pickCores();
  if (cores.proxy === cores.rest) throw new OperatorError('The benchmark needs two cores');
  const arena = await Arena.open(cores);
  try {
    const results = await compare(arena, cores, options);
    console.log(`
${cpus()[0]?.model}, Node ${process.versions.node}, Redis ${await arena.redisVersion()}
Three buckets, ${KEY_COUNT.toLocaleString('en')} keys, ${VALUE_BYTES}-byte values, ${CLIENTS} clients.
The proxy on core ${cores.proxy}, the rest on core ${cores.rest}. Medians of ${options.rounds} interleaved rounds.

${results}`);
  } finally {
    await arena.close();
  }
}

try {
  await main();
} catch (error) {
  console.error(error instanceof OperatorError ? error.message : error);
  process.exitCode = 1;
}
