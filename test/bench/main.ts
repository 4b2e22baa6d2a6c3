import { cpus } from 'node:os';
import { OperatorError } from '../../src/common/errors.js';
import type { ContenderName } from './contenders.js';
import { measure, type Sample } from './measure.js';
import { type BenchOptions, parseOptions, USAGE } from './options.js';
import { type Cores, peakMemoryMb, pickCores } from './proc.js';
import { report, type Series } from './report.js';
import { BenchServers, type Contender, failureOf } from './servers.js';
import { type Dataset, WORKLOADS, type Workload } from './workloads.js';

const ANY_CORES: Cores = { proxy: undefined, rest: undefined };
/** A trial grows until it has run for this long. */
const TRIAL_SECONDS = 0.4;

interface Entry {
  readonly series: Series;
  readonly run: () => Promise<Sample>;
}

async function run(
  servers: BenchServers,
  contender: Contender,
  workload: Workload,
  requests: number,
): Promise<Sample> {
  const { name, address, proxy } = contender;
  // With workers, the primary process does none of the work, so its CPU time is not measured.
  const proxyPid = name === 'keyferry-workers' ? undefined : proxy?.pid;
  try {
    const missesBefore = await servers.misses();
    const sample = await measure({ address, proxyPid, workload, requests, core: servers.cores.rest });
    const misses = (await servers.misses()) - missesBefore;
    if (misses > 0) throw new Error(`${misses} reads went to a bucket that lacks the key`);
    return sample;
  } catch (error) {
    throw failureOf(contender, error);
  }
}

/**
 * Returns a contender's rate from a trial run, because redis-benchmark takes a count and not a time. The
 * trial also warms up the JIT compiler.
 */
async function trial(servers: BenchServers, contender: Contender, workload: Workload): Promise<number> {
  for (let requests = 4 * workload.clients * workload.pipeline; ; requests *= 4) {
    const { perSecond } = await run(servers, contender, workload, Math.max(requests, 200));
    if (requests / perSecond > TRIAL_SECONDS) return perSecond;
  }
}

/** A dataset's servers, and the contenders that have been started in front of them. */
interface Setup {
  readonly servers: BenchServers;
  readonly contenders: Map<ContenderName, Contender>;
}

async function prepare(
  { servers, contenders }: Setup,
  workload: Workload,
  options: BenchOptions,
): Promise<Entry[]> {
  console.error(`Preparing ${workload.name}`);
  const entries: Entry[] = [];
  let count = options.requests;
  for (const name of workload.contenders.filter((it) => options.contenders.includes(it))) {
    const contender = contenders.get(name) ?? (await servers.startContender(name));
    contenders.set(name, contender);
    const perSecond = await trial(servers, contender, workload);
    const requests = count ?? Math.max(Math.ceil(perSecond * options.seconds), workload.minRequests ?? 0);
    // Contenders that run at once get the same number of requests, so that they also end together.
    if (workload.atOnce) count = requests;
    entries.push({
      series: { contender: name, workload, samples: [] },
      run: () => run(servers, contender, workload, requests),
    });
  }
  return entries;
}

async function runRound(group: readonly Entry[], round: number): Promise<void> {
  const runEntry = async (entry: Entry) => entry.series.samples.push(await entry.run());
  // The order rotates, so that no contender always runs first.
  const first = round % group.length;
  const entries = [...group.slice(first), ...group.slice(0, first)];
  if (group[0]?.series.workload.atOnce) await Promise.all(entries.map(runEntry));
  else for (const entry of entries) await runEntry(entry);
}

async function runDataset(dataset: Dataset, cores: Cores, options: BenchOptions) {
  const setups = new Map<Dataset, Setup>();
  const setupFor = (wanted: Dataset): Setup => {
    if (!setups.has(wanted))
      setups.set(wanted, {
        servers: new BenchServers(wanted.unpinned ? ANY_CORES : cores, wanted),
        contenders: new Map(),
      });
    return setups.get(wanted);
  };
  try {
    const groups: Entry[][] = [];
    for (const workload of options.workloads.filter((it) => it.dataset === dataset)) {
      const { reference } = workload;
      const group = await prepare(setupFor(dataset), workload, options);
      if (reference !== undefined)
        group.push(...(await prepare(setupFor(reference.dataset), reference, options)));
      groups.push(group);
    }
    for (let round = 0; round < options.rounds; round++) {
      console.error(`Round ${round + 1} of ${options.rounds}`);
      for (const group of groups) await runRound(group, round);
    }

    const { servers, contenders } = setupFor(dataset);
    const peaks = new Map<ContenderName, number>();
    for (const { name, proxy } of contenders.values())
      if (proxy?.pid !== undefined) peaks.set(name, peakMemoryMb(proxy.pid));
    return {
      series: groups.flat().map((entry) => entry.series),
      peaks,
      version: await servers.redisVersion(),
    };
  } finally {
    for (const { servers } of setups.values()) await servers.close();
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
  for (const dataset of new Set<Dataset>(options.workloads.map((workload) => workload.dataset))) {
    const result = await runDataset(dataset, cores, options);
    all.push(...result.series);
    if (dataset === WORKLOADS[0].dataset) peaks = result.peaks;
    version = result.version;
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
