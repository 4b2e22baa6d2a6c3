/** The upper bound of each bin but the last, in seconds. */
export const BIN_BOUNDS_SECONDS: readonly number[] = [
  0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10,
];

export type Histogram = {
  readonly bins: number[];
  sum: number;
};

export const emptyHistogram = (): Histogram => ({
  bins: Array(BIN_BOUNDS_SECONDS.length + 1).fill(0),
  sum: 0,
});

/** Records a duration. `weight` is the number of events that the sample stands for. */
export function observe(histogram: Histogram, seconds: number, weight = 1): void {
  const found = BIN_BOUNDS_SECONDS.findIndex((bound) => seconds <= bound);
  const bin = found < 0 ? BIN_BOUNDS_SECONDS.length : found;
  histogram.bins[bin] = (histogram.bins[bin] as number) + weight;
  histogram.sum += seconds * weight;
}

export const countOf = ({ bins }: Histogram): number => bins.reduce((sum, count) => sum + count, 0);

/** Returns a quantile, interpolated within its bin as Prometheus does, or null for an empty histogram. */
export function quantile(histogram: Histogram, fraction: number): number | null {
  let rank = countOf(histogram) * fraction;
  for (const [bin, count] of histogram.bins.entries()) {
    const lower = BIN_BOUNDS_SECONDS[bin - 1] ?? 0;
    if (count > 0 && rank <= count)
      return lower + (((BIN_BOUNDS_SECONDS[bin] ?? lower) - lower) * rank) / count;
    rank -= count;
  }
  return null;
}
