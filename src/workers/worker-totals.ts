import { type Counts, combineMetrics, type Events, type Metrics } from '../metrics/metrics.js';
import { addUp, maxOf } from '../metrics/number-tree.js';
import type { WorkerProcess } from './worker-process.js';

/** Keeps the counters of workers that have ended, so that no reported counter decreases. */
export class WorkerTotals {
  private readonly startedAt = Date.now();
  private counts: Counts[] = [];
  /**
   * Keyed by worker index. Successive workers with one index saw different events, so their counts are
   * summed. Workers with different indexes saw the same events.
   */
  private readonly events = new Map<number, Events>();
  private restarts = 0;

  constructor(private readonly workersWanted: number) {}

  retire({ index, metrics }: WorkerProcess): void {
    this.restarts++;
    if (metrics === undefined) return;
    this.counts = [addUp([...this.counts, metrics.counts])];
    this.events.set(index, this.eventsAt(index, metrics.events));
  }

  /** Returns the metrics of the whole proxy. At least one of `children` must have reported its metrics. */
  total(children: readonly WorkerProcess[]): Metrics {
    const live = combineMetrics(
      children.flatMap(({ index, metrics, silent }) => {
        if (metrics === undefined) return [];
        const workers = metrics.workers.map((worker) =>
          silent ? { ...worker, phase: 'silent' as const } : worker,
        );
        return [{ ...metrics, workers, events: this.eventsAt(index, metrics.events) }];
      }),
    );
    return {
      ...live,
      counts: addUp([live.counts, ...this.counts]),
      events: maxOf([live.events, ...this.events.values()]),
      workers: live.workers.toSorted((a, b) => a.index - b.index),
      workersWanted: this.workersWanted,
      workerRestarts: this.restarts,
      startedAt: this.startedAt,
    };
  }

  private eventsAt(index: number, latest: Events): Events {
    const earlier = this.events.get(index);
    return earlier === undefined ? latest : addUp([earlier, latest]);
  }
}
