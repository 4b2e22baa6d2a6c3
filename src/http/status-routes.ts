/** The status page, and the data that it polls. */
import { readFileSync } from 'node:fs';
import type { FastifyInstance } from 'fastify';
import type { LocatorReport } from '../admin/locator-report.js';
import { locatorStatus } from '../admin/locator-status.js';
import { keyText } from '../common/key-text.js';
import { VERSION } from '../common/version.js';
import { ownActivity, readMetrics } from '../handlers/read-metrics.js';
import { type Activity, combineActivity, TIMELINE_SECONDS } from '../metrics/activity.js';
import { quantile } from '../metrics/histogram.js';
import { totalOf } from '../metrics/number-tree.js';
import type { HttpAuth } from './auth.js';
import { asHttpError, badRequest } from './errors.js';
import { parameter } from './fields.js';
import type { StatusCollector } from './status-collector.js';
import { requireReadable, requireViewer, Viewers } from './viewers.js';
import { namesIn, visibleReport } from './visible-report.js';

/** The page needs no build, so it is served from `src/`. This path works from `dist/http` too. */
const FOLDER = new URL('../../src/http/page/', import.meta.url);
const ASSETS = {
  'page.css': 'text/css',
  'locator.css': 'text/css',
  'page.js': 'text/javascript',
  'panels.js': 'text/javascript',
  'locator-panels.js': 'text/javascript',
  'chart.js': 'text/javascript',
  'dom.js': 'text/javascript',
  'format.js': 'text/javascript',
  'icon.svg': 'image/svg+xml',
};
const MAX_SHOWN_HOT_KEYS = 8;
/** Every worker has recorded a second by this long after the second ends. */
const REPORT_DELAY_MS = 150;

function pointsOf({ timeline }: Activity, now: number): object[] {
  const last = Math.floor((now - REPORT_DELAY_MS) / 1000) - 1;
  return Object.entries(timeline)
    .filter(([second]) => Number(second) <= last && Number(second) > last - TIMELINE_SECONDS)
    .map(([second, { commands, errors, latency }]) => ({
      at: Number(second) * 1000,
      commands,
      errors,
      p50: quantile(latency, 0.5),
      p99: quantile(latency, 0.99),
    }));
}

export function addStatusRoutes(
  app: FastifyInstance,
  httpAuth: HttpAuth,
  statusCollector: StatusCollector,
  mode: string,
): void {
  const { context } = httpAuth;
  const viewers = new Viewers(httpAuth);
  const readActivity = async (): Promise<Activity> =>
    combineActivity((await context.otherWorkers?.activity()) ?? [ownActivity(context)]);

  for (const [name, type] of Object.entries(ASSETS)) {
    const content = readFileSync(new URL(name, FOLDER));
    app.get(`/assets/${name}`, (_, reply) => reply.type(`${type}; charset=utf-8`).send(content));
  }

  const page = readFileSync(new URL('index.html', FOLDER));
  app.get('/', async (request, reply) => {
    // The page holds no data, so this check only makes the browser ask for a password. The page is served
    // during an outage too, so that it can show the outage.
    await viewers
      .admit(request, async () => [])
      .catch((error: unknown) => {
        if (asHttpError(error, 0)?.status !== 503) throw error;
      });
    return reply.type('text/html; charset=utf-8').send(page);
  });

  app.get('/status', async (request) => {
    let activity: Activity | undefined;
    let report: LocatorReport | null | undefined;
    const readable = await viewers.admit(request, async () => {
      [activity, report] = await Promise.all([readActivity(), statusCollector.locatorReport()]);
      return [...activity.hotKeys.map(([name]) => name), ...(report ? namesIn(report) : [])];
    });
    const now = Date.now();
    const [layout, metrics] = await Promise.all([statusCollector.layout(), readMetrics(context)]);
    activity ??= await readActivity();
    if (report === undefined) report = await statusCollector.locatorReport();
    const hotKeys = readable && activity.hotKeys.filter(([name]) => readable.has(name));
    const { counts, levels, health, workers, workersWanted, startedAt } = metrics;
    return {
      version: VERSION,
      mode,
      now,
      startedAt,
      workers,
      workersWanted,
      clients: levels.clients,
      heldCommands: totalOf(levels.heldCommands),
      cacheHits: counts.cacheHits,
      cacheMisses: counts.cacheMisses,
      fallback:
        context.fallback === undefined
          ? null
          : {
              buckets: health.bucketsInFallback,
              backlogEntries: health.backlogEntries,
              backlogBytes: health.backlogBytes,
              served: counts.fallbackServed,
              refused: counts.fallbackRefused,
              replayed: counts.fallbackReplayed,
            },
      ...layout,
      locatorState: report && locatorStatus(visibleReport(report, readable ?? new Set())),
      timeline: pointsOf(activity, now),
      hotKeys:
        hotKeys?.slice(0, MAX_SHOWN_HOT_KEYS).map(([name, rate]) => ({ key: keyText(name), rate })) ?? null,
      failovers: activity.failovers,
    };
  });

  app.get('/locate', (request) => {
    const text = parameter(request, 'key');
    if (text === undefined) throw badRequest('expected the parameter "key"');
    const key = Buffer.from(text);
    return httpAuth.serve(request, async (httpSession) => {
      await Promise.all([requireViewer(httpSession), requireReadable(httpSession, key.toString('latin1'))]);
      return statusCollector.locate(key);
    });
  });
}
