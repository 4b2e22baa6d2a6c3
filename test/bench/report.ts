import type { ContenderName } from './contenders.js';
import type { Sample } from './measure.js';
import { MEMORY_TARGET_MB, type Run, TARGETS } from './targets.js';
import type { Workload } from './workloads.js';

/** One contender's samples of one workload, with one sample for each round. */
export interface Series {
  readonly contender: ContenderName;
  readonly workload: Workload;
  readonly samples: Sample[];
}

export function median(values: readonly number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  const middle = (sorted.length - 1) / 2;
  return (Number(sorted[Math.floor(middle)]) + Number(sorted[Math.ceil(middle)])) / 2;
}

/** Returns the median of one figure, or NaN if the samples lack that figure. */
const medianOf = ({ samples }: Series, figure: keyof Sample): number =>
  median(samples.map((sample) => sample[figure] ?? Number.NaN));

const fixed = (value: number, digits: number): string => (Number.isNaN(value) ? '-' : value.toFixed(digits));

/**
 * Returns the median of the ratios in each round, because the machine's speed changes between rounds. Returns
 * NaN if either run is missing.
 */
function ratioOf(of: Run, to: Run, figure: keyof Sample, all: readonly Series[]): number {
  const [above, below] = [of, to].map((run) =>
    all.find(({ contender, workload }) => contender === run.contender && workload.name === run.workload),
  );
  if (above === undefined || below === undefined) return Number.NaN;
  return median(
    above.samples.map((sample, i) => Number(sample[figure]) / Number(below.samples[i]?.[figure])),
  );
}

function toTwemproxy({ contender, workload: { name } }: Series, all: readonly Series[]): number {
  return ratioOf({ workload: name, contender }, { workload: name, contender: 'twemproxy' }, 'perSecond', all);
}

/** Returns a line for each workload that the baseline build has also run. */
function toBaseline(all: readonly Series[]): string[] {
  return all
    .filter(({ contender }) => contender.startsWith('baseline'))
    .map(({ contender, workload: { name: workload } }) => {
      const ours = { workload, contender: contender.replace('baseline', 'keyferry') as ContenderName };
      const ratio = (figure: keyof Sample) => fixed(ratioOf(ours, { workload, contender }, figure, all), 3);
      return `${workload}, ${ours.contender}: perSecond ${ratio('perSecond')} and cpuUs ${ratio('cpuUs')} of ${contender}`;
    });
}

/** Returns the gap between the fastest and the slowest round, as a share of the median. */
function spread(series: Series): string {
  const rates = series.samples.map((sample) => sample.perSecond);
  return `${Math.round((100 * (Math.max(...rates) - Math.min(...rates))) / median(rates))}%`;
}

/** Returns a Markdown table, aligned so that it is also readable in a terminal. */
function table(head: string[], rows: string[][]): string {
  const widths = head.map((_, i) => Math.max(...[head, ...rows].map((row) => row[i]?.length ?? 0)));
  return [head, widths.map((width) => '-'.repeat(width)), ...rows]
    .map((row) => `| ${row.map((cell, i) => cell.padEnd(widths[i] ?? 0)).join(' | ')} |`)
    .join('\n');
}

function verdicts(all: readonly Series[], peakMb: number | undefined): string[] {
  const word = (met: boolean): string => (met ? 'met   ' : 'MISSED');
  const lines = TARGETS.flatMap(({ of, to, figure, ratio: target }) => {
    if (!all.some(({ contender, workload }) => contender === of.contender && workload.name === of.workload))
      return [];
    const subject = `${of.workload}, ${of.contender}`;
    const other = of.workload === to.workload ? to.contender : to.workload;
    const ratio = ratioOf(of, to, figure, all);
    if (Number.isNaN(ratio)) return `       ${subject}: not checked, since ${other} did not run`;
    const met = figure === 'perSecond' ? ratio >= target : ratio <= target;
    return `${word(met)} ${subject}: ${figure} ${ratio.toFixed(3)} of ${other}, target ${target}`;
  });
  if (peakMb !== undefined)
    lines.push(
      `${word(peakMb < MEMORY_TARGET_MB)} memory: ${peakMb.toFixed(0)} MB, target under ${MEMORY_TARGET_MB}`,
    );
  return ['Targets:', ...lines];
}

export function report(all: readonly Series[], peaksMb: ReadonlyMap<ContenderName, number>): string {
  const speeds = table(
    [
      'workload',
      'contender',
      'commands/s',
      'spread',
      'to twemproxy',
      'p50 ms',
      'p99 ms',
      'CPU us/command',
      'calls/command',
    ],
    all.map((series) => [
      series.workload.name,
      series.contender,
      Math.round(medianOf(series, 'perSecond')).toLocaleString('en'),
      spread(series),
      fixed(toTwemproxy(series, all), 2),
      fixed(medianOf(series, 'p50Ms'), 3),
      fixed(medianOf(series, 'p99Ms'), 2),
      fixed(medianOf(series, 'cpuUs'), 2),
      fixed(medianOf(series, 'systemCalls'), 2),
    ]),
  );
  const memory = table(
    ['proxy', 'peak MB with 100,000 small keys'],
    [...peaksMb].map(([name, peak]) => [name, peak.toFixed(0)]),
  );
  const lines = [...verdicts(all, peaksMb.get('keyferry')), ...toBaseline(all)];
  return [speeds, memory, lines.join('\n')].join('\n\n');
}
