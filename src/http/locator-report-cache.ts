import { type LocatorReport, readLocator } from '../admin/locator-report.js';
import { atMost } from '../common/wait.js';
import type { Deployment } from '../moves/deployment.js';
import { MAX_LISTED } from './visible-report.js';

/** The locator is asked at most once in this time, however many pages and scrapes there are. */
const CACHE_MS = 900;

interface ReportRequest {
  readonly askedAt: number;
  readonly answer: Promise<LocatorReport | null>;
  isSettled: boolean;
}

/** Caches the locator's report for the status page and the metrics. Neither waits for a locator that is down. */
export class LocatorReportCache {
  private latest: ReportRequest | undefined;

  /** `deployment` is undefined in the modes that have no locator. */
  constructor(readonly deployment: Deployment | undefined) {}

  /**
   * Returns the report, or null if the locator does not answer. `timeoutMs` counts from the start of the
   * read, which an earlier caller may have begun.
   */
  async read(timeoutMs: number): Promise<LocatorReport | null> {
    const { deployment } = this;
    if (!deployment?.locator.server.available) return null;
    const now = performance.now();
    if (this.latest === undefined || (this.latest.isSettled && now - this.latest.askedAt > CACHE_MS))
      this.latest = ask(deployment, now);
    const { askedAt, answer, isSettled: isOver } = this.latest;
    if (isOver) return answer;
    const leftMs = askedAt + timeoutMs - now;
    return leftMs > 0 && (await atMost(leftMs, answer)) ? answer : null;
  }
}

function ask({ topology, locator }: Deployment, askedAt: number): ReportRequest {
  const answer = topology
    .control(locator.server, 'moves')
    .runOnce(async (redis) => (await readLocator(redis, locator.layout, MAX_LISTED)).report)
    .catch(() => null)
    .finally(() => {
      request.isSettled = true;
    });
  const request: ReportRequest = { askedAt, answer, isSettled: false };
  return request;
}
