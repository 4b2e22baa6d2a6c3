/** The locator's health as numbers. They describe the deployment, so they are not added up over workers. */
import { DOUBT_ENDINGS, doubtsOf } from '../admin/locator-report.js';
import type { LocatorWatch } from './locator-watch.js';

const TIMEOUT_MS = 250;

export interface LocatorGauges {
  /** 0 or 1 for every cause. */
  readonly inDoubt: Readonly<Record<string, number>>;
  readonly evicting: number;
  readonly mayEvict: number;
  readonly scriptRecords: { readonly known: number; readonly suspected: number };
  /** These are undefined while the locator does not answer. */
  readonly repair: Readonly<Record<'running' | 'scanned' | 'total', number>> | undefined;
  readonly forks: number | undefined;
}

/** While the locator does not answer, the proxy's own copy of the state stands in. With no locator all are 0. */
export async function readLocatorGauges(watch: LocatorWatch): Promise<LocatorGauges> {
  const report = await watch.read(TIMEOUT_MS);
  const copy = watch.deployment?.state;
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
