import type { ContenderName } from './contenders.js';
import type { Sample } from './measure.js';
import { MEMORY_TARGET_MB, type Workload } from './workloads.js';

/** One contender's samples of one workload, a round each. */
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

/** NaN when the samples lack the figure. */
const medianOf = ({ samples }: Series, figure: keyof Sample): number =>
  median(samples.map((sample) => sample[figure] ?? Number.NaN));

const fixed = (value: number, digits: number): string => (Number.isNaN(value) ? '-' : value.toFixed(digits));

/** Cluster mode's share of multi mode's speed. */
const CLUSTER_TARGET = 0.9;

/** NaN when the other did not run. */
function ratioTo(other: ContenderName, series: Series, all: readonly Series[]): number {
  const base = all.find(({ contender, workload }) => contender === other && workload === series.workload);
  return base ? medianOf(series, 'perSecond') / medianOf(base, 'perSecond') : Number.NaN;
}

/** The gap between the fastest round and the slowest, as a share of the median. */
function spread(series: Series): string {
  const rates = series.samples.map((sample) => sample.perSecond);
  return `${Math.round((100 * (Math.max(...rates) - Math.min(...rates))) / median(rates))}%`;
}

/** Markdown, aligned so that it reads on a terminal too. */
function table(head: string[], rows: string[][]): string {
  const widths = head.map((_, i) => Math.max(...[head, ...rows].map((row) => row[i]?.length ?? 0)));
  return [head, widths.map((width) => '-'.repeat(width)), ...rows]
    .map((row) => `| ${row.map((cell, i) => cell.padEnd(widths[i] ?? 0)).join(' | ')} |`)
    .join('\n');
}

function verdicts(all: readonly Series[], peakMb: number | undefined): string[] {
  if (peakMb === undefined) return ['Targets not checked: keyferry did not run.'];
  const word = (met: boolean): string => (met ? 'met   ' : 'MISSED');
  const lines = all.flatMap((series) => {
    const { name, target } = series.workload;
    if (series.contender === 'keyferry-cluster') {
      const share = ratioTo('keyferry', series, all);
      return `${word(share >= CLUSTER_TARGET)} ${name} in cluster mode: ${share.toFixed(3)} of multi mode, target ${CLUSTER_TARGET}`;
    }
    if (series.contender !== 'keyferry' || target === undefined) return [];
    const ratio = ratioTo('twemproxy', series, all);
    if (Number.isNaN(ratio)) return `       ${name}: not checked, since twemproxy did not run`;
    return `${word(ratio >= target)} ${name}: ${ratio.toFixed(3)} of twemproxy, target ${target}`;
  });
  const memory = `memory: ${peakMb.toFixed(0)} MB, target under ${MEMORY_TARGET_MB}`;
  return ['Targets:', ...lines, `${word(peakMb < MEMORY_TARGET_MB)} ${memory}`];
}

export function report(all: readonly Series[], peaksMb: ReadonlyMap<ContenderName, number>): string {
  const speeds = table(
    ['workload', 'contender', 'commands/s', 'spread', 'to twemproxy', 'p50 ms', 'p99 ms', 'CPU us/command'],
    all.map((series) => [
      series.workload.name,
      series.contender,
      Math.round(medianOf(series, 'perSecond')).toLocaleString('en'),
      spread(series),
      fixed(ratioTo('twemproxy', series, all), 2),
      fixed(medianOf(series, 'p50Ms'), 2),
      fixed(medianOf(series, 'p99Ms'), 2),
      fixed(medianOf(series, 'cpuUs'), 1),
    ]),
  );
  const memory = table(
    ['proxy', 'peak memory MB'],
    [...peaksMb].map(([name, peak]) => [name, peak.toFixed(0)]),
  );
  return [speeds, memory, verdicts(all, peaksMb.get('keyferry')).join('\n')].join('\n\n');
}
