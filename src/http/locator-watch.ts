import { type LocatorReport, readLocator } from '../admin/locator-report.js';
import { atMost } from '../common/wait.js';
import type { Deployment } from '../moves/deployment.js';
import { MOST_LISTED } from './visible-report.js';

/** However many pages and scrapes there are, the locator is asked no more often than this. */
const FRESH_MS = 900;

interface Question {
  readonly askedAt: number;
  readonly answer: Promise<LocatorReport | null>;
  isOver: boolean;
}

/** Gives the locator's report to the status page and the metrics. A locator that is down holds up neither. */
export class LocatorWatch {
  private latest: Question | undefined;

  /** `deployment` is undefined in the modes that have no locator. */
  constructor(readonly deployment: Deployment | undefined) {}

  /** Null when there is no answer. `timeoutMs` counts from when the question went out, perhaps for an earlier caller. */
  async read(timeoutMs: number): Promise<LocatorReport | null> {
    const { deployment } = this;
    if (!deployment?.locator.bucket.available) return null;
    const now = performance.now();
    if (this.latest === undefined || (this.latest.isOver && now - this.latest.askedAt > FRESH_MS))
      this.latest = ask(deployment, now);
    const { askedAt, answer, isOver } = this.latest;
    if (isOver) return answer;
    const leftMs = askedAt + timeoutMs - now;
    return leftMs > 0 && (await atMost(leftMs, answer)) ? answer : null;
  }
}

function ask({ topology, locator }: Deployment, askedAt: number): Question {
  const answer = topology
    .control(locator.bucket, 'moves')
    .runOnce(async (redis) => (await readLocator(redis, locator.layout, MOST_LISTED)).report)
    .catch(() => null)
    .finally(() => {
      question.isOver = true;
    });
  const question: Question = { askedAt, answer, isOver: false };
  return question;
}
