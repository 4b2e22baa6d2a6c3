/** The locator's health as gauges. They describe the deployment, so they are not summed over workers. */
import { DOUBT_ENDINGS, doubtsOf } from '../admin/locator-report.js';
import type { LocatorReportCache } from './locator-report-cache.js';

const TIMEOUT_MS = 250;

export interface LocatorGauges {
  /** For each cause of doubt, 1 if it applies and otherwise 0. */
  readonly inDoubt: Readonly<Record<string, number>>;
  readonly evicting: number;
  readonly mayEvict: number;
  readonly scriptRecords: { readonly known: number; readonly suspected: number };
  /** `repair` and `forks` are undefined while the locator does not answer. */
  readonly repair: Readonly<Record<'running' | 'scanned' | 'total', number>> | undefined;
  readonly forks: number | undefined;
}

/**
 * Reads the gauges from the locator, or from the proxy's copy of the state while the locator does not answer.
 * In a mode with no locator, all gauges are 0.
 */
export async function readLocatorGauges(reportCache: LocatorReportCache): Promise<LocatorGauges> {
  const report = await reportCache.read(TIMEOUT_MS);
  const copy = reportCache.deployment?.state;
  const isKnown = report !== null || copy === undefined;
  const causes = new Set<string>((report?.doubts ?? doubtsOf(copy?.current)).map(({ cause }) => cause));
  const scripts = report?.scripts.listed ?? copy?.current?.scripts ?? [];
  const suspected = scripts.filter((record) => record.suspected).length;
  const { scanned = 0, total = 0 } = report?.repair ?? {};
  return {
    inDoubt: Object.fromEntries(
      Object.keys(DOUBT_ENDINGS).map((cause) => [cause, causes.has(cause) ? 1 : 0]),
    ),
    evicting: (report?.evicting ?? copy?.current?.phase === 'evicting') ? 1 : 0,
    mayEvict: (report?.mayEvict ?? copy?.facts?.mayEvict) ? 1 : 0,
    scriptRecords: { known: scripts.length - suspected, suspected },
    repair: isKnown ? { running: report?.repair ? 1 : 0, scanned, total } : undefined,
    forks: isKnown ? (report?.forks.count ?? 0) : undefined,
  };
}
